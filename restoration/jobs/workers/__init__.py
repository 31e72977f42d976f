"""Where tasks run: in this process, on local worker processes, or on a Dask cluster; and on which device."""
