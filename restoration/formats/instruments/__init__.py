"""Microscopes', telescopes' and scanners' own formats."""
