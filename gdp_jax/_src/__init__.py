"""Everything behind the public names, in wings that each import only from those before them. See docs/design.md."""
