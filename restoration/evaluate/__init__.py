"""Samples, simulated damage, scores and figures."""
