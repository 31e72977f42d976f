"""Restoring files: one file, a folder or a file of several series; whole or in tiles; here or on workers."""
