"""What users bring: arrays, and the files that hold them, read and checked."""
