"""Reading a store. Nothing here unpickles, and nothing writes.

A store that is still being written reads as it stood at the driver's last heartbeat: whole pairs,
counted by the lane rule at that moment.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from cpm_dask.analysis.estimates import Estimates, compute_estimates
from cpm_dask.analysis.records import COLUMN, FIELDS, HEADER, record_width
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.errors import StoreError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.smc.statistics import CELLS
from cpm_dask.store import arrays, format, older_formats, pair_files
from cpm_dask.store.lease import birthmark
from cpm_dask.store.location import (
    Damaged,
    Location,
    Unreachable,
    again_if_damaged,
    with_brief_retries,
)

_VALUES_AT_ONCE = 2**21


class StoreReader:
    """One store, as it was when it was opened. With a `nonce`, only that run's store will do."""

    def __init__(self, location: Location, nonce: str | None = None) -> None:
        self.location, self._birthmark = location, birthmark(location)
        identity = format.read_identity(location)
        if nonce not in (None, identity.get("nonce")):
            raise self._replaced()
        self._format: int = identity["cpm_dask_format"]
        state = format.read_json(location, format.STATE)
        if state is None:
            raise Damaged(f"The store {location} has lost {format.STATE}.")
        adaptation = format.read_json(location, format.ADAPTATION)
        with location.decoding("decode the state of"):
            #: The epoch and heartbeat of the last driver.
            self.driver: dict[str, Any] = state.pop("driver")
            if self._format == 1:
                state, adaptation = older_formats.upgrade_from_1(state, adaptation)
            if state["schedule"] is not None and adaptation is None:
                raise Damaged(f"The store {location} has lost {format.ADAPTATION}.")
            self.state = RunState.from_json(state, adaptation)
        self._require_same_store()
        if self.state.nonce != identity.get("nonce"):
            raise Damaged(f"{format.STATE} in the store {location} is another run's.")
        self._count = len(self.state.statistics.names) if self.state.statistics else 0
        self._arrays: dict[str, Any] = {}

    def _require_same_store(self) -> None:
        """After a read: that what was found, or found missing, was this store's."""

        def require() -> None:
            found = birthmark(self.location)
            if found is None and self._birthmark is not None:
                raise Unreachable(f"The store {self.location} has disappeared.")
            if found != self._birthmark:
                raise self._replaced()

        with_brief_retries(require)

    def _replaced(self) -> StoreError:
        return StoreError(
            f"The store at {self.location} is no longer this run's: another has taken its place."
        )

    def _read(self, path: str, selection: Any) -> Floats:
        def read() -> Floats:
            with self.location.decoding(f"read {path} in"):
                if path not in self._arrays:
                    self._arrays[path] = arrays.open_array(self.location, path)
                return np.asarray(self._arrays[path].oindex[selection])

        return again_if_damaged(read)

    def _as_records(self, stored: Floats) -> Floats:
        return older_formats.widen(stored, self._format, self._count)

    def records(self) -> Iterator[tuple[int, Floats | None, bool]]:
        """Each finished pair in order: its record (None if lost), and whether the root has it."""
        roster, width = self.state.roster, record_width(self._count)
        size = format.BLOCK_PAIRS * max(1, min(16, _VALUES_AT_ONCE // (format.BLOCK_PAIRS * width)))
        for start in range(0, roster.started, size):
            stop = min(start + size, roster.started)
            rows = self._compact_rows(start, stop)
            is_compact = rows[:, 0] == np.arange(start, stop) + 1
            is_compact &= ~np.isnan(rows[:, HEADER:]).any(axis=1)
            finished = [index for index in range(start, stop) if roster.has_finished(index)]
            self._fill(rows, start, [index for index in finished if not is_compact[index - start]])
            self._require_same_store()
            # Under a mount that dropped for a moment, every file seemed to be absent.
            if lost := [index for index in finished if rows[index - start, 0] != index + 1]:
                self._fill(rows, start, lost)
                self._require_same_store()
            for index in finished:
                record = rows[index - start]
                yield index, record if record[0] == index + 1 else None, is_compact[index - start]

    def _compact_rows(self, start: int, stop: int) -> Floats:
        """The root's copy of some records, with NaN where it has none or is damaged."""
        rows = np.full((stop - start, record_width(self._count)), np.nan)
        try:
            stop = start + len(self._read("marker", slice(start, stop)))
            names = older_formats.record_arrays(self._format)
            parts = self.location.map(lambda name: self._read(name, slice(start, stop)), names)
        except Damaged:
            return rows
        if all(len(part) == stop - start for part in parts):
            rows[: stop - start] = self._as_records(np.column_stack(parts))
            # A chunk that has gone missing reads as NaN. Only a log evidence may be.
            has_gap = np.isnan(np.delete(rows[:, :HEADER], list(FIELDS).index("log_evidence"), 1))
            has_sweeps = rows[:, COLUMN["sweeps"]] > 0
            rows[has_gap.any(axis=1) | (np.isnan(rows[:, :HEADER]).any(axis=1) & has_sweeps)] = (
                np.nan
            )
        return rows

    def _fill(self, rows: Floats, start: int, indices: list[int]) -> None:
        """Read the workers' own copy of some records."""
        if indices:
            width = len(older_formats.stored_columns(self._format, self._count))
            stored = self._pair_rows(format.RECORDS, indices, width)
            rows[np.array(indices) - start] = self._as_records(stored)

    def _pair_rows(self, path: str, indices: list[int], width: int) -> Floats:
        """Some pairs' rows of a packed array, wherever they are now; NaN where they are lost."""
        rows = self._packed_rows(path, indices, width)
        gaps = np.flatnonzero(np.isnan(rows[:, 0]))
        files = pair_files.read_many(
            self.location, self.state.nonce, [indices[gap] for gap in gaps]
        )
        for gap in gaps:
            if indices[gap] in files:
                rows[gap] = files[indices[gap]][path]
        # The driver may have packed these, and removed their files, since the first look.
        if gone := [gap for gap in gaps if indices[gap] not in files]:
            rows[gone] = self._packed_rows(path, [indices[gap] for gap in gone], width)
        return rows

    def _packed_rows(self, path: str, indices: list[int], width: int) -> Floats:
        """Any damage is narrowed down to the chunks that have it."""
        try:
            return self._read(path, np.array(indices, dtype=np.int64))
        except Damaged:
            size = self._arrays[path].chunks[0] if path in self._arrays else None
            if size is None or len({index // size for index in indices}) == 1:
                return np.full((len(indices), width), np.nan)
        halves = indices[: len(indices) // 2], indices[len(indices) // 2 :]
        return np.vstack([self._packed_rows(path, half, width) for half in halves])

    def conclude(self) -> tuple[RunState, Estimates, Floats]:
        """`PairSource.conclude`. Pairs are added by index, so their arrival leaves no trace."""
        sums, headers = RunningSums(self.state.statistics), []
        for index, record, _ in self.records():
            if record is None:
                sums.lost.append(index)
            else:
                sums.add(record, self.state.roster)
                headers.append(record[:HEADER].copy())
        return (
            self.state,
            compute_estimates(self.state, sums),
            np.array(headers).reshape(-1, HEADER),
        )

    def estimates(self, columns: list[int]) -> Floats:
        """`PairSource.estimates`."""
        chosen = HEADER + np.array(columns, dtype=np.int64)
        rows = [record[chosen] for _, record, _ in self.records() if record is not None]
        return np.array(rows).reshape(len(rows), len(columns))

    def histograms(self, indices: list[int]) -> Floats:
        """`PairSource.histograms`."""
        assert self.state.statistics is not None
        if not len(self.state.statistics.binned):
            return np.empty((len(indices), 0))
        width = CELLS * len(self.state.statistics.binned)
        cells = self._pair_rows(format.HISTOGRAMS, indices, width)
        self._require_same_store()
        if len(gaps := np.flatnonzero(np.isnan(cells[:, ::CELLS]).any(axis=1))):
            raise self._lost(f"histograms of pair {indices[gaps[0]]}")
        return cells

    def trace(self, index: int, steps: int) -> Floats:
        """`PairSource.trace`."""
        trace = np.empty(0)
        with suppress(Damaged):
            trace = self._read(format.TRACES, (index, slice(0, steps + 1)))
        self._require_same_store()
        if len(trace) > steps and not np.isnan(trace[:, 0, 1]).any():
            return trace
        raise self._lost(f"trace of pair {index}")

    def points(self, indices: list[int]) -> list[Floats]:
        """`PairSource.points`."""
        try:
            stored = self._read(format.POINTS, np.array(indices, dtype=np.int64))
        except Damaged:
            self._require_same_store()
            if len(indices) == 1:
                raise self._lost(f"draws of pair {indices[0]}") from None
            return [self.points([index])[0] for index in indices]
        self._require_same_store()
        if len(gaps := np.flatnonzero(np.isnan(stored[:, 0, 0]))):
            raise self._lost(f"draws of pair {indices[gaps[0]]}")
        return [rows[~np.isnan(rows[:, 0])] for rows in stored]

    def _lost(self, label: str) -> Damaged:
        return Damaged(
            f"Cannot read the {label} in {self.location}: a chunk is missing or damaged. The "
            "estimates do not depend on it."
        )
