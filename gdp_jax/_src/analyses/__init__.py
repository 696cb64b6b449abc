"""What is built on a search or on the GP, with one folder for each."""
