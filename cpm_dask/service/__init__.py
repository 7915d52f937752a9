"""The run on Dask: collector, driver, worker tasks and the handle that users hold."""
