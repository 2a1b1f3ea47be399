"""Other programs' objects and integral files."""
