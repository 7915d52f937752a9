"""The package's version, which client, scheduler and workers must share."""

__version__ = "0.2.0"
