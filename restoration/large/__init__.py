"""Images larger than memory, and work spread over Dask. These need the `large` extra."""
