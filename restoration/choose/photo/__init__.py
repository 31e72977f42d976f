"""Makes the plan for a photo."""
