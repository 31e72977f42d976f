"""Against cut inputs, crashing decoders and half-written outputs."""
