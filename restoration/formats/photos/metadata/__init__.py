"""EXIF, XMP and IPTC metadata, which every photo format stores in a container of its own.

Metadata is cleaned once, on reading, so that a `Picture` never holds an embedded copy of the original and no writer
can leak one. All else is carried through as the input's own bytes.
"""
