"""One run, on the scheduler's event loop: adapt, broadcast, tune, sample, and stop on time."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from cpm_dask.analysis.estimates import compute_estimates
from cpm_dask.analysis.lane_rule import Failure
from cpm_dask.analysis.live import Activity, LiveRun, Span
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.errors import CallFailure, CpmError, InputError, ModelError, NeverMet, RunError
from cpm_dask.service.messages import Adaptation, Request, Resources
from cpm_dask.service.scheduler.dispatcher import Dispatcher, lanes_per_thread
from cpm_dask.service.scheduler.open_run import OpenRun
from cpm_dask.service.scheduler.run_monitor import RunMonitor
from cpm_dask.service.scheduler.store_updater import StoreUpdater
from cpm_dask.service.scheduler.worker_pool import WorkerPool
from cpm_dask.smc.schedule import Schedule
from cpm_dask.store import format

logger = logging.getLogger(__name__)

_TICK = 0.25
#: Running estimates cost time for every lane. They get this share of the event loop's.
_PUBLISHING_SHARE = 0.02
#: A late lane opens only with this many expected pairs' time left.
_LATE_LANE_PAIRS = 3.0
#: Seconds: for a new worker to be of use, and for one that lags behind the others to catch up.
_WARM_UP_SECONDS, _STRAGGLER_PATIENCE = 3.0, 1.0
#: The time for stragglers to leave a checkpoint: a share of the run's, between these seconds.
_GRACE_SHARE, _GRACE = 0.02, (1.0, 3.0)
#: With this many failures, and more of them than finished pairs, there is no point in going on.
_HOPELESS_FAILURES = 10
#: The most threads that a run asks an adaptive cluster for.
MOST_THREADS = 200


class Driver:
    """Drives one run to its end. `share` gives how many of some threads it may use."""

    def __init__(
        self, opened: OpenRun, request: Request, pool: WorkerPool, share: Callable[[int], int]
    ) -> None:
        self.state, self.location = opened.state, opened.run_writer.location
        self.live = LiveRun(
            self.state, compute_estimates(self.state, opened.sums), str(self.location)
        )
        self.error: CpmError | None = None
        self.has_ended = asyncio.Event()
        self._opened, self._pool, self._share = opened, pool, share
        self._is_new = request.new is not None
        self._updater = StoreUpdater(opened, request.limits.store_patience)
        self._dispatcher: Dispatcher | None = None
        self._ending: str | None = None
        self._should_end = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._clock_runs, self._last_tick = not request.warms_up_first, time.monotonic()
        self._threads, self._depth, self._is_adapting = 0, 1, False
        self.key, self.monitor = pool.key, RunMonitor(self._resources, opened.state.roster)
        pool.on_change, pool.on_loss = self._dispatch, self.monitor.lose
        pool.refresh()
        self._publish()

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

    @property
    def _seconds_left(self) -> float:
        if self.state.goal.budget is None or self._opened.only is not None:
            return math.inf
        return self.state.goal.budget - self.state.elapsed

    def _has_time_for_a_lane(self, delay: float) -> bool:
        return self._seconds_left > _LATE_LANE_PAIRS * self._depth * self.state.pair_seconds + delay

    def wanted_threads(self) -> int:
        """What to ask of an adaptive cluster, for as long as new workers would be of use."""
        threads = max(1, self._share(self._pool.expected_threads))
        if not self._has_time_for_a_lane(_WARM_UP_SECONDS):
            wanted = threads
        elif self._dispatcher is not None:
            wanted = 2 * threads
        elif (report := self.monitor.adaptation) is not None:
            # An adaptation that cannot tell will probably last as long again.
            to_go = report.progress.seconds_to_go or self.state.elapsed
            worthwhile = math.ceil(to_go * threads / _WARM_UP_SECONDS)
            wanted = max(threads, min(report.most_jobs, worthwhile))
        else:
            wanted = threads
        if self._dispatcher is not None and (remaining := self._dispatcher.remaining) is not None:
            worthwhile = math.ceil(remaining * self.state.pair_seconds / _WARM_UP_SECONDS)
            wanted = min(wanted, remaining, max(threads, worthwhile))
        return min(wanted, max(threads, MOST_THREADS))

    async def drive(self) -> None:
        """Run to the end, whatever happens."""
        self._updater.start(self._fail)
        self._spawn(self._prepare_and_sample())
        self._spawn(self._keep_time())
        await self._should_end.wait()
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
        """Advance the run's clock, and credit the lanes."""
        now = time.monotonic()
        seconds, self._last_tick = now - self._last_tick, now
        if self._clock_runs and self._ending is None:
            self.state.elapsed += seconds
            if self._dispatcher is not None:
                self._dispatcher.credit(seconds, self._threads)

    async def _prepare_and_sample(self) -> None:
        state, opened, pool = self.state, self._opened, self._pool
        began = time.monotonic()
        while not pool.ready:
            await asyncio.sleep(0.01)
        # Workers that began to compile together end together, and the first timings need them all.
        patience = max(_STRAGGLER_PATIENCE, (time.monotonic() - began) / 2)
        patience = min(patience, self._seconds_left / 20, 10) if self._clock_runs else math.inf
        await self._wait_for(pool.preparing, patience)
        self._tick()
        self._clock_runs = True
        schedule, spec = state.schedule, opened.spec
        if schedule is None or spec is None:
            spec, schedule = await self._adapt()
            state.roster.count = schedule.pairs or state.goal.pairs
        working = pool.ready
        pool.broadcast_spec(spec)
        await self._updater.open_for_pairs(schedule)
        await self._wait_for(working, _STRAGGLER_PATIENCE)  # So that the first lanes open together.
        self._tick()
        self._depth = lanes_per_thread(pool.latency, state.pair_seconds)
        self._dispatcher = Dispatcher(state.roster, only=opened.only)
        self._dispatch(is_first=True)
        await self._updater.write(partial(self.location.delete, format.ADAPTATION_CHECKPOINT))

    async def _wait_for(self, workers: list[str], patience: float) -> None:
        """Wait while any of these workers is preparing."""
        awaited, deadline = set(workers), time.monotonic() + patience
        while not awaited.isdisjoint(self._pool.preparing) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)

    async def _adapt(self) -> tuple[bytes, Schedule]:
        self._is_adapting = True
        adaptation: Adaptation = await self._pool.run("adapt", self.state.goal)
        self._is_adapting = False
        spec, statistics, schedule = adaptation
        await self._updater.write(
            partial(self._opened.run_writer.save_adaptation, spec, statistics)
        )
        self.state.statistics, self._opened.sums = statistics, RunningSums(statistics)
        return spec, schedule

    def _resources(self, restarts: int) -> Resources:
        self._tick()
        lanes = max(1, self._share(self._pool.expected_threads))
        return Resources(self._pool.idle_threads, lanes, self._seconds_left, restarts)

    def _publish(self) -> None:
        pool, report, adaptation = self._pool, self.monitor.adaptation, None
        if report is not None and self.state.schedule is None:
            self.state.phase = "tuning" if report.progress.activity == "tuning" else "adapting"
            busy = report.busy_threads  # A worker that has paused may still be on a job.
            threads = {"busy_threads": busy, "threads": max(pool.threads, busy)}
            adaptation = report.progress._asdict() | threads
            del adaptation["provisional"]
            self.state.provisional = report.progress.provisional or self.state.provisional
        self.live.activity = Activity(adaptation, pool.compiling, pool.left_out, self._waiting_for)
        self.live.publish(compute_estimates(self.state, self._opened.sums))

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

    def _dispatch(self, *, is_first: bool = False) -> None:
        """Stop if it is time to, and otherwise fill the free threads."""
        self._tick()
        dispatcher, error = self._dispatcher, self._pool.error
        if self._is_adapting:
            error = error or self.monitor.failure(is_out_of_time=self._seconds_left <= 0)
        if error is not None and self._ending is None:
            self._fail(error)
        if self._seconds_left <= 0 and self._ending is None:
            self._fail_stuck_pairs()
        if self._seconds_left <= 0 or (dispatcher is not None and dispatcher.remaining == 0):
            self.stop("finished")
        if dispatcher is None or self._ending is not None:
            return
        self._threads = self._share(self._pool.threads) * self._depth
        may_open = is_first or self._has_time_for_a_lane(0) or not self.state.roster.lanes
        for lane, index in dispatcher.assignments(self._threads, may_open=may_open):
            self.live.running[index] = self.state.elapsed
            self._spawn(self._run_pair(dispatcher, lane, index))

    def _fail_stuck_pairs(self) -> None:
        """The lane rule can leave out a pair that is merely late, but not one that never ends."""
        roster, now = self.state.roster, self.state.elapsed
        for index, complaint in self.monitor.stuck_pairs().items():
            if (started := self.live.running.pop(index, None)) is not None:
                roster.failed[index] = failure = Failure(
                    roster.open.pop(index), "raised", complaint
                )
                self.live.ended.append(Span(index, failure.lane, started, now, "failed"))

    async def _run_pair(self, dispatcher: Dispatcher, lane: int, index: int) -> None:
        state, roster, started = self.state, self.state.roster, self.live.running[index]
        failure = None
        try:
            record = await self._pool.run(
                "pair", index, roster.open[index], started, self._depth > 1
            )
        except ModelError as error:
            kind = "never_met" if isinstance(error, NeverMet) else "raised"
            failure = Failure(roster.open[index], kind, str(error))
        self._tick()
        if self._ending is not None or self._seconds_left < 0:
            return  # Too late to count. It is committed, so a resume takes it up at no cost.
        del roster.open[index], self.live.running[index]
        self.live.ended.append(
            Span(index, lane, started, state.elapsed, "failed" if failure else "finished")
        )
        dispatcher.release(lane)
        if failure is None:
            self._opened.sums.add(record, roster)
            self._opened.record_buffer.add(record)
        else:
            roster.failed[index] = failure
            self._give_up_if_hopeless(is_last=dispatcher.remaining == 0)
        self._dispatch()

    def _give_up_if_hopeless(self, *, is_last: bool) -> None:
        roster = self.state.roster
        raised = {index: entry for index, entry in roster.failed.items() if entry.kind == "raised"}
        if (len(raised) >= _HOPELESS_FAILURES and len(raised) > roster.finished) or (
            raised and is_last and not roster.finished
        ):
            first = min(raised)
            raise ModelError(f"{len(raised)} pairs failed. Pair {first}: {raised[first].message}")

    async def _wind_down(self) -> None:
        state, roster, live = self.state, self.state.roster, self.live
        for task in self._tasks:
            task.cancel()
        live.ended.extend(
            s._replace(state="cancelled") for s in live.spans() if s.state == "running"
        )
        live.running.clear()
        await self._pool.close(min(max(_GRACE_SHARE * state.elapsed, _GRACE[0]), _GRACE[1]))
        if roster.is_exhausted and not roster.open:
            roster.close_block()
        estimates = None
        # A mistake in the model, found before any pair, leaves nothing in the way of the next try.
        is_mistake = isinstance(self.error, InputError) and not isinstance(self.error, CallFailure)
        discard = self._is_new and not roster.started and is_mistake
        try:
            estimates = await self._updater.close(self._final_phase, discard=discard)
        except Exception as error:
            self._fail(error)
        self._opened.model, self._opened.spec = b"", None  # The run is remembered for long.
        state.phase, live.activity = self._final_phase, Activity(left_out=live.activity.left_out)
        live.publish(estimates or compute_estimates(state, self._opened.sums))

    @property
    def _final_phase(self) -> str:
        return "failed" if self.error or self._ending is None else self._ending
