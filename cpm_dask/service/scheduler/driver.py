"""One run, on the scheduler's event loop: adapt, broadcast, tune, sample, and stop on time."""

import math
from collections.abc import Callable
from functools import partial

from cpm_dask.analysis.estimates import compute_estimates
from cpm_dask.analysis.lane_rule import Failure
from cpm_dask.analysis.live import Activity, LiveRun, Span
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.errors import CallFailure, InputError, ModelError, NeverMet
from cpm_dask.service.messages import Adaptation, Request
from cpm_dask.service.scheduler.base_driver import MOST_THREADS, STRAGGLER_PATIENCE, BaseDriver
from cpm_dask.service.scheduler.dispatcher import Dispatcher, lanes_per_thread
from cpm_dask.service.scheduler.open_run import OpenRun
from cpm_dask.service.scheduler.store_updater import StoreUpdater
from cpm_dask.service.scheduler.worker_pool import WorkerPool
from cpm_dask.smc.schedule import Schedule
from cpm_dask.store import format

#: A late lane opens only with this many expected pairs' time left.
_LATE_LANE_PAIRS = 3.0
#: For a new worker to be of use.
_WARM_UP_SECONDS = 3.0
#: With this many failures, and more of them than finished pairs, there is no point in going on.
_HOPELESS_FAILURES = 10


class Driver(BaseDriver):
    """Drives a run of one model."""

    def __init__(
        self, opened: OpenRun, request: Request, make_pool: Callable[[bytes], WorkerPool],
        share: Callable[[int], int],
    ) -> None:  # fmt: skip
        updater = StoreUpdater(opened, request.limits.store_patience)
        super().__init__(opened, request, make_pool(opened.model), share, updater)
        self.live = LiveRun(
            self.state, compute_estimates(self.state, opened.sums), str(self.location)
        )
        self._is_new = request.new is not None
        self._dispatcher: Dispatcher | None = None
        self._threads, self._depth = 0, 1
        self._publish()

    @property
    def _seconds_left(self) -> float:
        if self.state.goal.budget is None or self._opened.only is not None:
            return math.inf
        return self.state.goal.budget - self.state.elapsed

    def _has_time_for_a_lane(self, delay: float) -> bool:
        return self._seconds_left > _LATE_LANE_PAIRS * self._depth * self.state.pair_seconds + delay

    def wanted_threads(self) -> int:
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

    def _credit(self, seconds: float) -> None:
        if self._dispatcher is not None:
            self._dispatcher.credit(seconds, self._threads)

    async def _prepare_and_sample(self) -> None:
        state, opened, pool = self.state, self._opened, self._pool
        await self._start_the_clock()
        schedule, spec = state.schedule, opened.spec
        if schedule is None or spec is None:
            spec, schedule = await self._adapt()
            state.roster.count = schedule.pairs or state.goal.pairs
        working = pool.ready
        pool.broadcast_spec(spec)
        await self._updater.open_for_pairs(schedule)
        await self._wait_for(working, STRAGGLER_PATIENCE)  # So that the first lanes open together.
        self._tick()
        self._depth = lanes_per_thread(pool.latency, state.pair_seconds)
        self._dispatcher = Dispatcher(state.roster, only=opened.only)
        self._dispatch(is_first=True)
        await self._updater.write(partial(self.location.delete, format.ADAPTATION_CHECKPOINT))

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

    def _dispatch(self, *, is_first: bool = False) -> None:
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
        live.ended.extend(
            s._replace(state="cancelled") for s in live.spans() if s.state == "running"
        )
        live.running.clear()
        if roster.is_exhausted and not roster.open:
            roster.close_block()
        # A mistake in the model, found before any pair, leaves nothing in the way of the next try.
        is_mistake = isinstance(self.error, InputError) and not isinstance(self.error, CallFailure)
        discard = self._is_new and not roster.started and is_mistake
        estimates = await self._close(discard=discard)
        self._opened.model, self._opened.spec = b"", None  # The run is remembered for long.
        live.activity = Activity(left_out=live.activity.left_out)
        live.publish(estimates or compute_estimates(state, self._opened.sums))
