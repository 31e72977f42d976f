"""Finding the blur from the picture alone. `find.py` is the way in."""
