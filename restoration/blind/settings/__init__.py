"""The settings of a deconvolution once its PSF is known, whether the user gave the PSF or it was estimated."""
