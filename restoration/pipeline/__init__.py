"""From an array and a request to a result."""
