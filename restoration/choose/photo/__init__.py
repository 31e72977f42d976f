"""What is chosen for a photo. recipe.py has the order."""
