"""What runs on Dask's scheduler. It sees numbers and opaque bytes, never a model."""
