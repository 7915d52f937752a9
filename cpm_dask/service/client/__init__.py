"""What runs in the user's process: the entry points, the `Run` handle and the local cluster."""
