"""Other libraries' objects in, and results out."""
