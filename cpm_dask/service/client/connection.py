"""A client's connection to the collector."""

import pickle
from typing import Any

from distributed import Client

from cpm_dask.errors import CpmError, InputError, RunError
from cpm_dask.service.messages import software


def _probes() -> tuple[Any, Any]:
    """Functions for machines that may lack this package. Nested ones are pickled by value."""

    async def describe() -> str:
        import asyncio
        import importlib
        import sys

        python = "Python {}.{}".format(*sys.version_info)
        try:
            module = await asyncio.to_thread(importlib.import_module, "cpm_dask.version")
        except ImportError:
            return f"no cpm-dask on {python}"
        return f"cpm-dask {module.__version__} on {python}"

    async def install(dask_scheduler: Any) -> None:
        import asyncio
        import importlib

        # These take a second or two, in which the scheduler's loop must go on.
        for name in (
            "scipy.special",
            "cpm_dask.views.dashboard",
            "cpm_dask.service.scheduler.collector",
        ):
            module = await asyncio.to_thread(importlib.import_module, name)
        module.install(dask_scheduler)

    return describe, install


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

    def install(self, *, check: bool = True) -> None:
        """Make sure that the cluster has this very package, and that it has a collector."""
        describe, install = _probes()
        if check:
            versions: Any = self.client.get_versions()
            pythons = versions["scheduler"]["packages"]["python"]
            found = {"The scheduler": f"Python {pythons}"}
            # Pickled code would crash another Python.
            if software().endswith("Python " + ".".join(pythons.split(".")[:2])):
                found = {"The scheduler": self.client.run_on_scheduler(describe)}
                answers = self.client.run(describe, on_error="ignore")
                found |= {f"Worker {address}": answer for address, answer in answers.items()}
            for machine, answer in found.items():
                if answer != software():
                    raise RunError(
                        f"{machine} has {answer}, and this client has {software()}. Install the "
                        "same on every machine."
                    )
        self.client.run_on_scheduler(install)

    @property
    def has_collector(self) -> bool:
        """Whether any run was ever submitted to this scheduler."""
        return bool(
            self.client.run_on_scheduler(lambda dask_scheduler: "cpm" in dask_scheduler.handlers)
        )

    def names(self) -> list[str]:
        """The runs that the scheduler knows."""
        return list(self.call("names")) if self.has_collector else []

    def call(self, action: str, *arguments: Any) -> Any:
        """Ask the collector, and raise the error that it answers with, if any."""
        try:
            if self.client.scheduler is None:
                raise OSError("the client is closed")
            call = pickle.dumps((action, arguments))
            answer = pickle.loads(self.client.sync(self.client.scheduler.cpm, call=call))
        except (OSError, RuntimeError) as error:
            raise RunError(
                f"Lost contact with the scheduler ({error}). If it is alive, so is the run: use "
                "attach. If not, the finished pairs are in the store: use resume."
            ) from None
        if isinstance(answer, CpmError):
            raise answer
        return answer
