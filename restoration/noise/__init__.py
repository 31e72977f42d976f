"""The noise model: how strong an image's noise is, by spatial frequency, brightness and colour. Nothing is learned."""
