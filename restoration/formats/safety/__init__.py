"""Guards against truncated inputs, decoders that crash, and outputs that are half written or replace a user's file."""
