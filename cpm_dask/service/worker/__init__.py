"""What runs on a worker: the only part of the service that unpickles a model."""
