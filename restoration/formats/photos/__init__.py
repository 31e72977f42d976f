"""The formats of cameras, phones and the web."""
