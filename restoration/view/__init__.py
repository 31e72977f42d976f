"""`osga view`: a page on this machine for restoring and reviewing photos by eye."""
