"""Axes, bit depths, no-data values, and pixels that stay on disk until they are needed."""
