"""A client's connection to the collector."""

import asyncio
from importlib import import_module
from typing import Any

from distributed import Client

from cpm_dask.errors import InputError, RunError
from cpm_dask.service.messages import call_collector
from cpm_dask.service.software import PYTHON, SOFTWARE, mismatch, probe, python_of

_COLLECTOR = "cpm_dask.service.scheduler.collector"


async def _install(dask_scheduler: Any) -> None:
    # These take a second or two, in which the scheduler's loop must go on.
    for name in ("scipy.special", "cpm_dask.views.dashboard", _COLLECTOR):
        module = await asyncio.to_thread(import_module, name)
    module.install(dask_scheduler)


class TidyClient(Client):
    """Closes itself if it cannot connect. Dask's own would hang for a minute as Python exits."""

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)  # type: ignore[no-untyped-call]
        except BaseException:
            Client.close(self)
            raise


class Connection:
    """Calls the collector through a Dask client."""

    def __init__(self, client: Client) -> None:
        if not isinstance(client, Client):
            raise InputError(
                f"client must be a dask.distributed.Client, not {type(client).__name__}."
            )
        if client.asynchronous or client.status != "running":
            raise InputError("client must be an open, blocking Client.")
        self.client = client

    def install(self) -> None:
        """Make sure that the scheduler has a collector."""
        self.client.run_on_scheduler(_install)

    def require_same_software(self) -> None:
        """Check that the scheduler has this very package. It checks the workers itself."""
        assert self.client.scheduler is not None
        found = python_of(self.client.sync(self.client.scheduler.versions))
        if found == PYTHON:
            found = self.client.run_on_scheduler(probe())
        if found != SOFTWARE:
            raise mismatch("The scheduler", found)

    @property
    def has_collector(self) -> bool:
        """Whether any run was ever submitted to this scheduler."""
        return bool(
            self.client.run_on_scheduler(lambda dask_scheduler: "cpm" in dask_scheduler.handlers)
        )

    def names(self) -> list[str]:
        """The runs that the scheduler knows."""
        if not self.has_collector:
            return []
        self.require_same_software()
        return list(self.call("names"))

    def call(self, action: str, *arguments: Any) -> Any:
        """Ask the collector, and raise the error that it answers with, if any."""
        try:
            if self.client.scheduler is None:
                raise OSError("the client is closed")
            return self.client.sync(call_collector, self.client.scheduler, action, *arguments)
        except (OSError, RuntimeError) as error:
            raise RunError(
                f"Lost contact with the scheduler ({error}). If it is alive, so is the run: use "
                "attach. If not, the finished pairs are in the store: use resume."
            ) from None
