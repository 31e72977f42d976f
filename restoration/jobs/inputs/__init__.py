"""A job's image, mask and PSF, as their files give them."""
