"""Axes, depths, and pixels that stay on disk."""
