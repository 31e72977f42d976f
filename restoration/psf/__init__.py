"""PSFs."""
