"""Estimates that photos, measurements and stated models have in common."""
