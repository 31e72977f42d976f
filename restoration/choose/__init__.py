"""Makes every choice that depends on the data, and records it in a `Plan`. The entry point is `make_plan`."""
