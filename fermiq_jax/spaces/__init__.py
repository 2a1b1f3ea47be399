"""The phase spaces: their coordinates, closed forms and base laws."""
