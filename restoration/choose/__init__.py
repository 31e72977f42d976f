"""All that is read off the data. `settle` is the way in."""
