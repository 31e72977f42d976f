"""What a job saves and reports, and under which names."""
