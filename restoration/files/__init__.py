"""Reading and writing images and PSFs. Files are known by their content, not their name."""
