"""Readers and writers for the formats of cameras, phones and the web."""
