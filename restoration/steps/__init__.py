"""Changes to the data before the solve, each with what undoes it afterwards."""
