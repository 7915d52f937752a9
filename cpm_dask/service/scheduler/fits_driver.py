"""A run of many fits, on the scheduler's event loop."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from cpm_dask import labels
from cpm_dask.analysis.collection import Collection, LiveFits
from cpm_dask.analysis.estimates import Estimates
from cpm_dask.analysis.fits import FitPairs, FitSummary, Piece, Plan, Standing
from cpm_dask.analysis.live import Activity
from cpm_dask.analysis.run_state import RunState
from cpm_dask.errors import InputError
from cpm_dask.service.fit_messages import Beginning, Models, Outcome, Sequel
from cpm_dask.service.messages import Request
from cpm_dask.service.scheduler.base_driver import MOST_THREADS, BaseDriver
from cpm_dask.service.scheduler.fit_queue import LANE_MARGIN, FitQueue, OpenFit
from cpm_dask.service.scheduler.open_run import OpenRun
from cpm_dask.service.scheduler.store_updater import StoreUpdater
from cpm_dask.service.scheduler.worker_pool import WorkerPool
from cpm_dask.store import fit_files
from cpm_dask.store.fit_files import BLOCK_FITS
from cpm_dask.store.location import Damaged


class _Updater(StoreUpdater):
    """Its compaction writes the blocks of summaries that have changed."""

    def __init__(self, opened: OpenRun, patience: float, names: list[object]) -> None:
        super().__init__(opened, patience)
        self.names = list(map(labels.from_json, names))
        self.summaries: list[FitSummary | None] = [None] * len(names)
        self.changed: set[int] = set()
        #: Whether the stored summaries have been read, so that these may replace them.
        self.is_whole = False

    async def _compact(self, *, everything: bool) -> None:
        while self.changed:
            block, location = self.changed.pop(), self._run_writer.location
            own = self.summaries[block * BLOCK_FITS :][:BLOCK_FITS]
            await self.write(partial(fit_files.write_summaries, location, block, own))

    def _conclude(self, state: RunState) -> Estimates:
        fits = Collection(state, self.names, self.summaries)
        if self.is_whole:
            fit_files.write_table(self._run_writer.location, fits)
            self._run_writer.close(state, fits.estimates, 0)
        return fits.estimates


class FitsDriver(BaseDriver):
    """Drives them all to their goal. One that fails stops no other."""

    live: LiveFits
    _updater: _Updater

    def __init__(
        self, opened: OpenRun, request: Request, make_pool: Callable[[bytes], WorkerPool],
        share: Callable[[int], int],
    ) -> None:  # fmt: skip
        self._models, opened.model = Models.from_bytes(opened.model), b""
        updater = _Updater(opened, request.limits.store_patience, self._models.names)
        super().__init__(opened, request, make_pool(self._models.common), share, updater)
        fits = Collection(self.state, updater.names, updater.summaries.copy())
        self.live = LiveFits(self.state, fits.estimates, str(self.location), collection=fits)
        self._queue: FitQueue | None = None
        #: For each task in progress: its fit, and the time by which a lane should have ended.
        self._running: dict[object, tuple[int, float | None]] = {}

    @property
    def _seconds_left(self) -> float:
        budget = self.state.goal.budget
        return float("inf") if budget is None else budget - self.state.elapsed

    def wanted_threads(self) -> int:
        threads = max(1, self._share(self._pool.expected_threads))
        work = len(self._running) + len(self._queue or ())
        wanted = 2 * threads if self.state.goal.budget else min(2 * threads, max(work, 1))
        return min(wanted, max(threads, MOST_THREADS))

    async def _prepare_and_sample(self) -> None:
        queue, summaries, changed = await self._updater.write(self._take_up)
        self._updater.summaries, self._updater.is_whole = summaries, True
        self._updater.changed |= {number // BLOCK_FITS for number in changed}
        self._publish()
        if queue:
            await self._start_the_clock()
        self.state.phase, self._queue = "sampling", queue
        self._dispatch()

    def _take_up(self) -> tuple[FitQueue, list[FitSummary | None], list[int]]:
        """From the store: the work to do, the summaries, and which of those are new. It blocks."""
        location, goal, count = self.location, self.state.goal, len(self._models.names)
        location.make_folder(fit_files.FOLDER)
        location.write(fit_files.NAMES, json.dumps(self._models.names).encode())
        queue, changed = FitQueue(goal, count, self._seconds_left), []
        summaries = fit_files.read_summaries(location, location.nonce, count)
        committed = fit_files.committed_files(location)
        for number, (summary, error) in enumerate(zip(summaries, self._models.errors, strict=True)):
            plans, known = list(committed[number].values()), summary.files if summary else ()
            files = max(plans, key=lambda files: (files[0] in known, len(files)), default=[])
            wanted = max(summary.standing.wanted if summary else 0, goal.pairs or 0)
            is_done = summary and summary.counted >= max(wanted, 1) and not summary.standing.error
            if is_done and goal.budget is None and set(known) <= set(files):
                continue
            changed.append(number)
            summaries[number] = self._failure(error) if error else None
            if files and (found := self._readable(files)):
                is_cut = summary is not None and summary.standing.is_cut
                fit = OpenFit(*found, Standing(max(wanted, _count_of(found[0])), is_cut=is_cut))
                queue.add(number, fit)
                summaries[number] = fit.summary()
            elif not error:
                queue.unadapted.append(number)
        return queue, summaries, changed

    def _readable(self, files: list[str]) -> tuple[Plan, list[Piece]] | None:
        """A piece that another store's worker left is computed again, as a damaged one is."""
        plans, pieces = [], []
        for file in files:
            with suppress(Damaged):
                plan, piece = fit_files.read_piece(self.location, self.location.nonce, file)
                plans += [plan] if plan else []
                pieces.append(piece)
        return (plans[0], pieces) if plans else None

    def _failure(self, error: str) -> FitSummary:
        return FitPairs(self.state, [], Standing(error=error)).summary()

    def _dispatch(self) -> None:
        self._tick()
        if self._pool.error is not None and self._ending is None:
            self._fail(self._pool.error)
        if self._seconds_left <= 0:
            self.stop("finished")
        if self._queue is None or self._ending is not None:
            return
        threads = self._share(self._pool.threads)
        while len(self._running) < threads and (
            work := self._queue.next(threads, self._seconds_left)
        ):
            (number, order), key = work, object()
            given = order.given if isinstance(order, Sequel) else 0
            self._running[key] = number, time.monotonic() + given if given else None
            self._spawn(self._run(self._queue, key, number, order))
        if not (self._running or self._queue):
            self.stop("finished")

    async def _run(
        self, queue: FitQueue, key: object, number: int, order: Beginning | Sequel
    ) -> None:
        task, error = "begin" if isinstance(order, Beginning) else "go_on", None
        try:
            outcome: Outcome = await self._pool.run(
                task, number, self._models.packed[number], order
            )
        except InputError as raised:
            outcome, error = Outcome(), str(raised)
        del self._running[key]
        if outcome.plan is not None:
            queue.add(
                number, OpenFit(outcome.plan, [outcome.piece], Standing(_count_of(outcome.plan)))
            )
        elif (fit := queue.open.get(number)) and error:
            fit.standing = fit.standing._replace(error=error)
        elif fit:
            fit.add(outcome.piece)
        summary = queue.open[number].summary() if number in queue.open else outcome.summary
        self._note(number, summary or self._failure(str(error)))
        self._dispatch()

    def _note(self, number: int, summary: FitSummary) -> None:
        self._updater.summaries[number] = summary
        self._updater.changed.add(number // BLOCK_FITS)

    def _publish(self) -> None:
        pool, updater = self._pool, self._updater
        self.live.activity = Activity(None, pool.compiling, pool.left_out, self._waiting_for)
        self.live.show(Collection(self.state, updater.names, updater.summaries.copy()))

    async def _wind_down(self) -> None:
        for number, due in self._running.values():
            if due is not None and time.monotonic() > due + LANE_MARGIN:
                assert self._queue is not None
                fit = self._queue.open[number]
                self._note(
                    number, replace(fit, standing=fit.standing._replace(is_cut=True)).summary()
                )
        await self._close(discard=False)
        self._models, self._queue = Models([], [], b"", []), None  # The run is remembered for long.
        self._publish()
        self.live.activity = Activity(left_out=self.live.activity.left_out)


def _count_of(plan: Plan) -> int:
    assert plan.state.schedule is not None
    return plan.state.goal.pairs or plan.state.schedule.pairs or 0
