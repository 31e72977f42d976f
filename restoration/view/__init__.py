"""`osga view`: a page on this machine for restoring a photo by eye."""
