"""What every run needs on the scheduler's event loop: a clock, its tasks, and an orderly end."""

import asyncio
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from typing import Any

from cpm_dask.analysis.estimates import Estimates
from cpm_dask.analysis.live import LiveRun
from cpm_dask.errors import CpmError, RunError
from cpm_dask.service.messages import Request, Resources
from cpm_dask.service.scheduler.open_run import OpenRun
from cpm_dask.service.scheduler.run_monitor import RunMonitor
from cpm_dask.service.scheduler.store_updater import StoreUpdater
from cpm_dask.service.scheduler.worker_pool import WorkerPool

logger = logging.getLogger(__name__)

_TICK = 0.25
#: Running estimates cost time for every lane. They get this share of the event loop's.
_PUBLISHING_SHARE = 0.02
#: Seconds for a worker that lags behind the others to catch up.
STRAGGLER_PATIENCE = 1.0
#: The time for stragglers to leave a checkpoint: a share of the run's, between these seconds.
_GRACE_SHARE, _GRACE = 0.02, (1.0, 3.0)
#: The most threads that a run asks an adaptive cluster for.
MOST_THREADS = 200


class BaseDriver(ABC):
    """Drives one run to its end. `share` gives how many of some threads it may use."""

    live: LiveRun

    def __init__(
        self, opened: OpenRun, request: Request, pool: WorkerPool, share: Callable[[int], int],
        updater: StoreUpdater,
    ) -> None:  # fmt: skip
        self.state, self.location = opened.state, opened.run_writer.location
        self.error: CpmError | None = None
        self.has_ended = asyncio.Event()
        self._opened, self._pool, self._share, self._updater = opened, pool, share, updater
        self._ending: str | None = None
        self._should_end = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._clock_runs, self._last_tick = not request.warms_up_first, time.monotonic()
        self._is_adapting = False
        self.key, self.monitor = pool.key, RunMonitor(self._resources, opened.state.roster)
        pool.on_change, pool.on_loss = self._dispatch, self.monitor.lose
        pool.refresh()

    @abstractmethod
    def wanted_threads(self) -> int:
        """What to ask of an adaptive cluster, for as long as new workers would be of use."""

    @property
    @abstractmethod
    def _seconds_left(self) -> float:
        """Of the budget."""

    @abstractmethod
    async def _prepare_and_sample(self) -> None:
        """Set the work going."""

    @abstractmethod
    def _dispatch(self) -> None:
        """Stop if it is time to, and otherwise fill the free threads."""

    @abstractmethod
    def _publish(self) -> None:
        """Bring `live` up to date."""

    @abstractmethod
    async def _wind_down(self) -> None:
        """Account for the work that was cut off, and `_close`."""

    def _credit(self, seconds: float) -> None:
        """The run's clock has advanced."""
        return

    def stop(self, phase: str) -> None:
        """End the run. The first reason stands."""
        if self._ending is None:
            self._tick()
            self._ending = phase
            self._should_end.set()

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, CpmError):
            logger.error("Run %s failed", self.state.name, exc_info=error)
            error = RunError(f"An unexpected error on the scheduler: {error!r}")
        if self.error is None:
            self.error, self.state.error = error, str(error)
        self.stop("failed")

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> None:
        def reap(task: asyncio.Task[Any]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._fail(error)

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(reap)

    @property
    def is_working(self) -> bool:
        """Whether the run still wants threads."""
        return self._ending is None

    async def drive(self) -> None:
        """Run to the end, whatever happens."""
        self._updater.start(self._fail)
        self._spawn(self._prepare_and_sample())
        self._spawn(self._keep_time())
        await self._should_end.wait()
        for task in self._tasks:
            task.cancel()
        try:
            await self._wind_down()
        except Exception as error:  # Or its clients would wait for ever.
            self._fail(error)
            self.state.phase = "failed"
        finally:
            self.has_ended.set()

    async def _keep_time(self) -> None:
        """Notice the deadline and new workers, and publish the running estimates."""
        due = 0.0
        while True:
            await asyncio.sleep(min(_TICK, self._seconds_left))
            self._pool.refresh()
            self._dispatch()
            if time.monotonic() >= due:
                began = time.thread_time()
                self._publish()
                due = time.monotonic() + min((time.thread_time() - began) / _PUBLISHING_SHARE, 2.0)

    def _tick(self) -> None:
        now = time.monotonic()
        seconds, self._last_tick = now - self._last_tick, now
        if self._clock_runs and self._ending is None:
            self.state.elapsed += seconds
            self._credit(seconds)

    async def _start_the_clock(self) -> None:
        """Once some workers have compiled."""
        pool = self._pool
        began = time.monotonic()
        while not pool.ready:
            await asyncio.sleep(0.01)
        # Workers that began to compile together end together, and the first timings need them all.
        patience = max(STRAGGLER_PATIENCE, (time.monotonic() - began) / 2)
        patience = min(patience, self._seconds_left / 20, 10) if self._clock_runs else math.inf
        await self._wait_for(pool.preparing, patience)
        self._tick()
        self._clock_runs = True

    async def _wait_for(self, workers: list[str], patience: float) -> None:
        """Wait while any of these workers is preparing."""
        awaited, deadline = set(workers), time.monotonic() + patience
        while not awaited.isdisjoint(self._pool.preparing) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)

    def _resources(self, restarts: int) -> Resources:
        self._tick()
        lanes = max(1, self._share(self._pool.expected_threads))
        return Resources(self._pool.idle_threads, lanes, self._seconds_left, restarts)

    @property
    def _waiting_for(self) -> str | None:
        pool = self._pool
        if self._updater.is_waiting:
            return "the store, which is full or cannot be reached"
        if (delay := self.monitor.waiting_for or pool.silent) or pool.ready or pool.compiling:
            return delay
        if pool.preparing:
            return "a free thread" if pool.queued else None
        if self._is_adapting and self.monitor.suspects:
            return f"a worker; one died in {self.monitor.suspects[0].description}"
        return "a worker that can take part" if pool.left_out else "a worker"

    async def _close(self, *, discard: bool) -> Estimates | None:
        """Stop the workers, and leave the store whole or remove it. Returns its estimates."""
        await self._pool.close(min(max(_GRACE_SHARE * self.state.elapsed, _GRACE[0]), _GRACE[1]))
        estimates = None
        try:
            estimates = await self._updater.close(self._final_phase, discard=discard)
        except Exception as error:
            self._fail(error)
        self.state.phase = self._final_phase
        return estimates

    @property
    def _final_phase(self) -> str:
        return "failed" if self.error or self._ending is None else self._ending
