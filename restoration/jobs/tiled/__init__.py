"""Restoring an image in tiles: a file that is too large for memory, or a Dask array."""
