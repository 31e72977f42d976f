"""Reading files into pixels and metadata, and writing them back. Nothing here imports torch."""
