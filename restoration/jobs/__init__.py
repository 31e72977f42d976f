"""Files, folders, tiles and workers."""
