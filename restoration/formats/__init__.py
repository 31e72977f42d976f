"""Bytes to pixels and metadata, and back. Nothing here imports torch."""
