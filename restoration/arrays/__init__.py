"""Users' arrays: their axes, their types and their missing pixels."""
