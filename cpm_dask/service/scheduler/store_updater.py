"""The driver's writes to the store, kept off the scheduler's event loop."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from cpm_dask.analysis.estimates import Estimates
from cpm_dask.analysis.records import COLUMN
from cpm_dask.analysis.run_state import RunState
from cpm_dask.errors import StoreError
from cpm_dask.service.scheduler.open_run import OpenRun
from cpm_dask.smc.schedule import Schedule
from cpm_dask.store.location import with_retries
from cpm_dask.store.reader import StoreReader
from cpm_dask.store.run_writer import HEARTBEAT

Value = TypeVar("Value")


class StoreUpdater:
    """Keeps one run's store up to date."""

    def __init__(self, opened: OpenRun, patience: float) -> None:
        self._run_writer, self._state, self._record_buffer = (
            opened.run_writer,
            opened.state,
            opened.record_buffer,
        )
        self._patience = patience
        self._is_closing, self._is_closed = asyncio.Event(), asyncio.Event()
        self._loops: list[asyncio.Task[None]] = []
        self._writes: set[asyncio.Task[Any]] = set()
        self._beating = asyncio.Lock()
        self._has_given_up, self._failed_at = False, -math.inf

    @property
    def is_waiting(self) -> bool:
        """Whether the store has just failed to take a write."""
        return time.monotonic() < self._failed_at + 2 * HEARTBEAT

    async def write(self, action: Callable[[], Value]) -> Value:
        """Use the store in a thread, waiting for a while if it is unreachable."""

        def poll() -> None:
            self._failed_at = time.monotonic()
            if self._has_given_up:
                raise StoreError(f"The store {self._run_writer.location} is still unreachable.")

        # A thread cannot be cancelled, so `close` waits for one whose caller was.
        writing = asyncio.create_task(asyncio.to_thread(with_retries, action, self._patience, poll))
        self._writes.add(writing)
        writing.add_done_callback(self._writes.discard)
        try:
            return await asyncio.shield(writing)
        except StoreError:
            self._has_given_up = True
            raise

    def start(self, on_error: Callable[[Exception], None]) -> None:
        """Begin the heartbeat, and the compaction of whole blocks."""

        async def repeat(action: Callable[[], Awaitable[None]], until: asyncio.Event) -> None:
            try:
                while not until.is_set():
                    await action()
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(until.wait(), HEARTBEAT)
            except Exception as error:
                on_error(error)

        self._loops = [
            asyncio.create_task(repeat(partial(self._compact, everything=False), self._is_closing)),
            asyncio.create_task(repeat(self._beat, self._is_closed)),
        ]

    async def open_for_pairs(self, schedule: Schedule) -> None:
        """Prepare the arrays, then put the schedule in the state, before any pair follows it."""
        state = self._state
        await self.write(
            partial(self._run_writer.open_for_pairs, replace(state, schedule=schedule))
        )
        state.schedule, state.phase = schedule, "sampling"
        await self._beat()

    async def _beat(self) -> None:
        async with self._beating:
            await self.write(partial(self._run_writer.heartbeat, self._state.state_json()))

    async def _compact(self, *, everything: bool) -> None:
        roster = self._state.roster
        count = len(self._state.statistics.names) if self._state.statistics else 0
        for block, records in self._record_buffer.due(roster, everything=everything).items():
            await self.write(
                partial(self._run_writer.write_block, block, records, roster.started, count)
            )
            self._record_buffer.forget(block)

    def _conclude(self, state: RunState) -> Estimates:
        self._run_writer.location.require()
        reader = StoreReader(self._run_writer.location)
        reader.state = state
        _, estimates, headers = reader.conclude()
        self._run_writer.close(state, estimates, int(headers[:, COLUMN["steps"]].max(initial=0)))
        return estimates

    async def close(self, phase: str, *, discard: bool) -> Estimates | None:
        """Leave the store whole, and return what `load` will find in it; or remove an empty one."""
        run_writer, state = self._run_writer, replace(self._state, phase=phase)
        estimates = None
        try:
            self._is_closing.set()
            await asyncio.gather(self._loops[0], *self._writes, return_exceptions=True)
            if not discard:
                await self.write(run_writer.location.require)
                await self._compact(everything=True)
                estimates = await self.write(partial(self._conclude, state))
        finally:
            self._is_closed.set()
            await self._loops[1]
        await self.write(
            run_writer.discard if discard else partial(run_writer.heartbeat, state.state_json())
        )
        return estimates
