"""Merges several frames of one scene into one picture. docs/merging.md explains the method."""
