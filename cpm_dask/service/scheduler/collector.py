"""The collector: a scheduler plugin that drives every run, so that a run outlives its client.

It holds a Dask client of its own, answers clients through one handler, and feeds the dashboard
and the metrics. It never unpickles a model.
"""

import asyncio
import logging
import math
import pickle
from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin, Security

from cpm_dask.analysis.estimates import status_of
from cpm_dask.analysis.live import LiveRun
from cpm_dask.errors import CpmError
from cpm_dask.service.messages import Request, RunConfig, software, unknown_run
from cpm_dask.service.scheduler import dask_internals
from cpm_dask.service.scheduler.driver import Driver
from cpm_dask.service.scheduler.metrics import RunMetrics
from cpm_dask.service.scheduler.open_run import open_run
from cpm_dask.service.scheduler.worker_pool import WorkerPool
from cpm_dask.store.reader import StoreReader

logger = logging.getLogger(__name__)

_REMEMBERED_RUNS = 20


def install(scheduler: Scheduler) -> None:
    """Put a collector on the scheduler, unless it has one."""
    if Collector.name not in scheduler.plugins:
        scheduler.add_plugin(Collector(scheduler), name=Collector.name)


class Collector(SchedulerPlugin):
    """The runs on one scheduler."""

    name = "cpm-dask"

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._client: Client | None = None
        self._drivers: dict[str, Driver] = {}
        self._readers: dict[str, StoreReader] = {}
        self._driving: set[asyncio.Task[None]] = set()
        self._opening = asyncio.Lock()
        self._metrics = RunMetrics(self.runs)
        self._page = dask_internals.mount_dashboard(scheduler, self.runs)
        dask_internals.add_handler(scheduler, "cpm", self._handle)
        dask_internals.add_demand(scheduler, self._wanted_workers)

    def runs(self) -> dict[str, LiveRun]:
        """The runs in progress and the latest that have ended, oldest first."""
        return {name: driver.live for name, driver in self._drivers.items()}

    async def before_close(self) -> None:
        """Leave every store whole."""
        for driver in self._drivers.values():
            driver.stop("cancelled")
        await asyncio.gather(*self._driving, return_exceptions=True)
        self._metrics.close()
        if self._client is not None:
            await self._client.close()

    async def _handle(self, call: bytes) -> bytes:
        action, arguments = pickle.loads(call)
        try:
            answer = await getattr(self, f"_on_{action}")(*arguments)
        except CpmError as error:
            answer = type(error)(*error.args)
        return pickle.dumps(answer)

    async def _on_start(self, request: Request) -> str:
        async with self._opening:
            client = await self._connect()
            taken = {name for name, run in self.runs().items() if not run.facts.has_ended}
            opened = await asyncio.to_thread(open_run, request, taken)
        facts = opened.facts
        config = RunConfig(
            opened.run_writer.location, facts.nonce, facts.requested, request.limits, software()
        )
        pool = WorkerPool(self._scheduler, client, config)
        driver = Driver(opened, request, pool, lambda: self._share(pool))
        ended = [name for name, run in self.runs().items() if run.facts.has_ended]
        for name in {facts.name, *ended[:-_REMEMBERED_RUNS]}:
            self._drivers.pop(name, None)
            self._readers.pop(name, None)
        self._drivers[facts.name] = driver
        self._driving.add(task := asyncio.create_task(driver.drive()))
        task.add_done_callback(self._driving.discard)
        logger.info("Run %s writes to %s", facts.name, driver.location)
        return facts.name

    async def _on_locate(self, name: str) -> tuple[str, str, str | None]:
        driver = self._driver(name)
        return str(driver.location), driver.facts.nonce, self._page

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
        return status_of(driver.facts, driver.live.findings, most), driver.error

    async def _on_cancel(self, name: str) -> None:
        self._driver(name).stop("cancelled")

    async def _on_read(self, name: str, method: str, arguments: tuple[Any, ...]) -> Any:
        """Read the store for a client that cannot see it."""
        if name not in self._readers:
            self._readers[name] = await asyncio.to_thread(StoreReader, self._driver(name).location)
        return await asyncio.to_thread(getattr(self._readers[name], method), *arguments)

    def _driver(self, name: str) -> Driver:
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

    def _working(self) -> list[Driver]:
        return [driver for driver in self._drivers.values() if driver.is_working]

    def _share(self, pool: WorkerPool) -> int:
        """Runs split the threads evenly, so none starves however long the others' pairs are."""
        return math.ceil(sum(pool.threads.values()) / max(1, len(self._working())))

    def _wanted_workers(self) -> int:
        workers = self._scheduler.workers
        threads_each = self._scheduler.total_nthreads / len(workers) if workers else 1
        wanted = sum(driver.wanted_threads() for driver in self._working())
        return math.ceil(wanted / max(threads_each, 1))
