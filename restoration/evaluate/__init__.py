"""Tools for experiments: sample images, simulated blur and noise, quality metrics and figures."""
