"""The cluster that a run starts for itself when it is given none.

Everything binds to loopback. Other users of the machine can reach that, so each connection also
needs a certificate that is made for this cluster, and that only its own processes hold.
"""

import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Nanny, Security, Worker

from cpm_dask.errors import InputError
from cpm_dask.service import children
from cpm_dask.service.client.forkserver import WORKER_ENVIRONMENT
from cpm_dask.settings import whole_number

_DEFAULT_DASHBOARD = "127.0.0.1:8787"
_CONFIG = {
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
    "distributed.worker.profile.enabled": False,
}


class _Worker(Worker):
    """Leaves the terminal to the client."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        # Ctrl-C reaches every process of a terminal or a notebook, and only the client should act.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        with suppress(OSError):  # What a model prints must not end up in the client's JSON.
            os.dup2(2, 1)
        super().__init__(*arguments, **options)

    async def close(self, *arguments: Any, **options: Any) -> Any:
        # The run has ended, and a call of the model that is still going may never return.
        options["executor_wait"] = False
        children.end(children.of_process())
        return await super().close(*arguments, **options)


class _Nanny(Nanny):
    """Starts workers that do not run the user's script, which so needs no `__main__` guard."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        options["worker_class"] = _Worker
        with dask.config.set(_CONFIG):
            super().__init__(*arguments, **options)

    async def instantiate(self) -> Any:
        with _main_hidden():
            return await super().instantiate()


_hiders = 0
_hidden: dict[str, Any] = {}


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A spawned process imports `__main__` only if that has a file or a spec."""
    global _hiders
    main = vars(sys.modules["__main__"])
    if _hiders == 0:
        _hidden.update({name: main[name] for name in ("__file__", "__spec__") if name in main})
        main.update(dict.fromkeys(_hidden))
    _hiders += 1
    try:
        yield
    finally:
        _hiders -= 1
        if _hiders == 0:
            main.update(_hidden)
            _hidden.clear()


def local_workers(workers: int | None) -> int:
    """The size of a cluster on this machine."""
    return CPU_COUNT if workers is None else whole_number("workers", workers, 1, 1024)


def start_cluster(workers: int | None, dashboard_address: str | None) -> Client:
    """A client of a new local cluster, by default with a worker for each core."""
    count = local_workers(workers)
    host, _, port = str(dashboard_address or _DEFAULT_DASHBOARD).rpartition(":")
    if not port.isdigit() or int(port) > 65535:
        raise InputError(f"The dashboard address must be HOST:PORT, not {dashboard_address!r}.")
    with warnings.catch_warnings():
        if dashboard_address is None:  # Any free port will do.
            warnings.filterwarnings("ignore", "Port .* is already in use")
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            worker_class=_Nanny,
            host="127.0.0.1",
            protocol="tls://",
            security=Security.temporary(),
            dashboard_address=f"{host or '127.0.0.1'}:{port}",
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
    return Client(cluster, set_as_default=False)


def stop_cluster(client: Client) -> None:
    """Close a client from `start_cluster`, and its cluster."""
    cluster = client.cluster
    client.close()
    if cluster is not None:
        cluster.close()
