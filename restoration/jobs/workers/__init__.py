"""Where tasks run: devices, local workers and clusters."""
