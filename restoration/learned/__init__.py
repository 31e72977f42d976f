"""The two small networks, their weights, and their training."""
