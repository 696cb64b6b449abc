"""What searches return, and how it is shown, saved and resumed."""
