"""The zarr format, as docs/store.md gives it."""
