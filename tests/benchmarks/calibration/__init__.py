"""Whether a run that is trusted can be believed: `make coverage`."""
