"""Parameter estimation for measurements, such as microscope stacks and sky images. recipe.py gives the order."""
