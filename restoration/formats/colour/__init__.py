"""Colour models, ICC profiles, colour tags and transfer functions."""
