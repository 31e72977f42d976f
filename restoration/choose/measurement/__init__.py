"""What is chosen for a stack, a sky or a scan. recipe.py has the order."""
