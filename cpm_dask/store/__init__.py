"""The zarr format, as docs/reference/store.md gives it."""
