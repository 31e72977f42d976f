"""The formats of microscopes, telescopes and medical scanners."""
