"""The run on Dask, arranged by the process in which each part runs."""
