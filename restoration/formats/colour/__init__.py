"""Colour models, profiles, tags and curves."""
