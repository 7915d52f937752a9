"""`dask scheduler --preload cpm_dask.service.preload`: the page and metrics, before any run."""

from distributed import Scheduler

from cpm_dask.service.scheduler.collector import install


def dask_setup(scheduler: Scheduler) -> None:
    """Dask calls this as the scheduler starts."""
    install(scheduler)
