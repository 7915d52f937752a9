"""The collector: a scheduler plugin that drives every run, so that a run outlives its client.

It holds a Dask client of its own, answers clients through one handler, and feeds the dashboard
and the metrics. It never unpickles a model.
"""

import asyncio
import gc
import logging
import math
import pickle
import secrets
import threading
import weakref
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin, Security

from cpm_dask.analysis.live import LiveRun
from cpm_dask.errors import CpmError
from cpm_dask.service.messages import Call, Request, RunConfig, unknown_run
from cpm_dask.service.scheduler import dask_internals
from cpm_dask.service.scheduler.base_driver import BaseDriver
from cpm_dask.service.scheduler.driver import Driver
from cpm_dask.service.scheduler.fits_driver import FitsDriver
from cpm_dask.service.scheduler.metrics import RunMetrics
from cpm_dask.service.scheduler.open_run import open_run
from cpm_dask.service.scheduler.worker_pool import WorkerPool, software_error
from cpm_dask.store.fit_files import FitsReader, open_reader
from cpm_dask.store.reader import StoreReader

logger = logging.getLogger(__name__)

_REMEMBERED_RUNS = 20
#: Seconds.
_PROBE_PATIENCE, _EXIT_PATIENCE = 5.0, 60.0


def install(scheduler: Scheduler) -> None:
    """Put a collector on the scheduler, unless it has one."""
    if Collector.name not in scheduler.plugins:
        scheduler.add_plugin(Collector(scheduler), name=Collector.name)
        # A full collection, which Bokeh forces as each visitor leaves, would spend 0.1 s on the
        # libraries' own objects. Only a scheduler on the main thread has the process to itself.
        if threading.current_thread() is threading.main_thread():
            gc.freeze()


class Collector(SchedulerPlugin):
    """The runs on one scheduler."""

    name = "cpm-dask"

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._client: Client | None = None
        self._drivers: dict[str, BaseDriver] = {}
        self._readers: dict[str, FitsReader | StoreReader] = {}
        self._driving: set[asyncio.Task[None]] = set()
        self._opening = asyncio.Lock()
        dask_internals.add_handler(scheduler, "cpm", self._handle)
        self._metrics = RunMetrics(self.runs)
        self._page = dask_internals.mount_dashboard(scheduler, self.runs)
        dask_internals.add_demand(scheduler, self._wanted_workers)
        # When a scheduler lives in the user's script, Dask closes it at exit. But by then Python
        # has shut down the thread pools that zarr needs. This hook runs before it does.
        if register := getattr(threading, "_register_atexit", None):
            register(_stop_at_exit, weakref.ref(self), asyncio.get_running_loop())

    def runs(self) -> dict[str, LiveRun]:
        """The runs in progress and the latest that have ended, oldest first."""
        return {name: driver.live for name, driver in self._drivers.items()}

    async def stop_runs(self) -> None:
        """Cancel every run, and leave its store whole."""
        for driver in self._drivers.values():
            driver.stop("cancelled")
        await asyncio.gather(*self._driving, return_exceptions=True)

    async def before_close(self) -> None:
        """Dask calls this as the scheduler closes."""
        await self.stop_runs()
        self._metrics.close()
        if self._client is not None:
            await self._client.close()

    async def _handle(self, call: Call) -> bytes:
        try:
            answer = await getattr(self, f"_on_{call.action}")(*call.arguments)
        except CpmError as error:
            answer = type(error)(*error.args)
        return pickle.dumps(answer)

    async def _on_start(self, request: Request) -> str:
        async with self._opening:
            client = await self._connect()
            if not request.warms_up_first:
                await self._require_a_matching_worker(client)
            taken = {name for name, run in self.runs().items() if not run.state.has_ended}
            opened = await asyncio.to_thread(open_run, request, taken)
        state, key = opened.state, f"cpm-{secrets.token_hex(4)}"
        config = RunConfig(
            key, opened.run_writer.location, state.requested, request.limits, request.entry
        )
        make_pool = partial(WorkerPool, self._scheduler, client, config)
        driver = (FitsDriver if state.has_fits else Driver)(opened, request, make_pool, self._share)
        ended = [name for name, run in self.runs().items() if run.state.has_ended]
        for name in {state.name, *ended[:-_REMEMBERED_RUNS]}:
            self._drivers.pop(name, None)
            self._readers.pop(name, None)
        self._drivers[state.name] = driver
        self._driving.add(task := asyncio.create_task(driver.drive()))
        task.add_done_callback(self._driving.discard)
        logger.info("Run %s writes to %s", state.name, driver.location)
        return state.name

    async def _require_a_matching_worker(self, client: Client) -> None:
        """Refuse at once a run that none of the present workers could take part in."""
        error = None
        with suppress(OSError):  # A silent worker may yet be a good one.
            async with asyncio.timeout(_PROBE_PATIENCE):
                for worker in list(self._scheduler.workers.values()):
                    if (error := await software_error(client, worker)) is None:
                        return
            if error is not None:
                raise error

    async def _on_monitor(self, key: str, action: str, *arguments: Any) -> Any:
        """Pass a worker's message to its run, if that is still in progress."""
        monitors = (driver.monitor for driver in self._working() if driver.key == key)
        return next((getattr(monitor, action)(*arguments) for monitor in monitors), None)

    async def _on_locate(self, name: str) -> tuple[str, str, str | None]:
        driver = self._driver(name)
        return str(driver.location), driver.state.nonce, self._page

    async def _on_names(self) -> list[str]:
        return list(self._drivers)

    async def _on_status(
        self, name: str, most: int | None, patience: float
    ) -> tuple[dict[str, Any], CpmError | None]:
        """The status and any error, after waiting up to `patience` seconds for the run to end."""
        driver = self._driver(name)
        if patience > 0:
            ending = asyncio.create_task(driver.has_ended.wait())
            await asyncio.wait([ending], timeout=patience)
            ending.cancel()
        return driver.live.status(most), driver.error

    async def _on_cancel(self, name: str) -> None:
        self._driver(name).stop("cancelled")

    async def _on_read(self, name: str, method: str, arguments: tuple[Any, ...]) -> Any:
        """Read the store for a client that cannot see it."""
        if name not in self._readers:
            held = self._driver(name).location
            self._readers[name] = await asyncio.to_thread(open_reader, held.unheld, held.nonce)
        return await asyncio.to_thread(getattr(self._readers[name], method), *arguments)

    def _driver(self, name: str) -> BaseDriver:
        if name not in self._drivers:
            raise unknown_run(name, list(self._drivers))
        return self._drivers[name]

    async def _connect(self) -> Client:
        if self._client is None:
            own: Any = self._scheduler.security
            security = None
            if self._scheduler.address.startswith(("tls", "wss")):
                # A scheduler has no client's certificate, but the same authority signed its own.
                security = Security(
                    require_encryption=own.require_encryption,
                    tls_ca_file=own.tls_ca_file,
                    tls_client_cert=own.tls_scheduler_cert,
                    tls_client_key=own.tls_scheduler_key,
                )
            self._client = await Client(
                self._scheduler.address,
                security=security,
                asynchronous=True,
                set_as_default=False,
                name="cpm-collector",
            )
        return self._client

    def _working(self) -> list[BaseDriver]:
        return [driver for driver in self._drivers.values() if driver.is_working]

    def _share(self, threads: int) -> int:
        """Runs split the threads evenly, so none starves however long the others' pairs are."""
        return math.ceil(threads / max(1, len(self._working())))

    def _wanted_workers(self) -> int:
        workers = self._scheduler.workers
        threads_each = self._scheduler.total_nthreads / len(workers) if workers else 1
        wanted = sum(driver.wanted_threads() for driver in self._working())
        return math.ceil(wanted / max(threads_each, 1))


def _stop_at_exit(reference: weakref.ref[Collector], loop: asyncio.AbstractEventLoop) -> None:
    if (collector := reference()) is not None and loop.is_running():
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(collector.stop_runs(), loop).result(_EXIT_PATIENCE)
