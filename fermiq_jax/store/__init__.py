"""The formats that fermiq writes, one file each."""
