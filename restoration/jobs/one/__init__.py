"""Restoring one image, from its file to its output."""
