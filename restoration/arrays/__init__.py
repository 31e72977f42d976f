"""Users' arrays: their axes, their types, their noise and their missing pixels."""
