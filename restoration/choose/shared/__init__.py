"""What more than one recipe reads off the data."""
