"""One fit of a run of many: its pairs, which come in pieces, and its summary.

A piece is what one task ran. It has some pairs of a fixed count, or it is a lane: the pairs that
ended within its given seconds, and its first in any case. No count and no lane's time depends on a
pair that counts, so the lane rule makes each fit's estimate unbiased.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.analysis.estimates import Estimates, compute_estimates
from cpm_dask.analysis.lane_rule import Lane, Roster
from cpm_dask.analysis.records import COLUMN, HEADER, index_of
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.numerics.arrays import Floats


class Plan(NamedTuple):
    """What a fit's adaptation froze."""

    state: RunState
    #: Opaque.
    spec: bytes
    #: Differs each time that the fit is adapted. Only pieces of one plan go together.
    token: str
    #: By a pilot, the least effective draws in a second. Only a budget is shared by it.
    rate: float


class Details(NamedTuple):
    """Of one pair, beside its record."""

    cells: Floats
    trace: Floats
    points: Floats


class Piece(NamedTuple):
    """Some finished pairs."""

    file: str
    #: The lane, and its seconds; None and 0 for pairs of the count.
    lane: int | None
    given: float
    records: Floats
    #: Only where they are wanted.
    details: Sequence[Details] = ()


class Standing(NamedTuple):
    """What the driver knows of a fit, beyond its files."""

    #: The pairs that it is to have, beside those of its lanes.
    wanted: int = 0
    error: str | None = None
    #: Whether the deadline cut off a lane's first pair.
    is_cut: bool = False


class FitSummary(NamedTuple):
    """All that a run's own views need of a fit."""

    names: tuple[str, ...]
    #: The `COLUMNS`, and then an estimate of the variance, which may be negative.
    table: Floats
    #: The JSON object of its estimates, without their rows.
    answer: dict[str, Any]
    #: The first has the plan.
    files: tuple[str, ...]
    standing: Standing
    #: The pairs of the count that it has.
    counted: int


class FitPairs:
    """`PairSource`. The pairs of the count come first, up to any gap, and then each lane's."""

    def __init__(self, state: RunState, pieces: Sequence[Piece], standing: Standing) -> None:
        self._files, self._standing = tuple(piece.file for piece in pieces), standing
        by_index = {
            index_of(record): (piece, row)
            for piece in pieces
            if piece.lane is None
            for row, record in enumerate(piece.records)
        }
        block = next(index for index in range(len(by_index) + 1) if index not in by_index)
        places, lanes, numbers = [by_index[i] for i in range(block)], list[Lane](), [0] * block
        for piece in sorted((p for p in pieces if p.lane is not None), key=lambda p: p.lane or 0):
            numbers += [len(lanes)] * (size := len(piece.records))
            lanes.append(Lane(piece.given, len(places), len(places) + size - 1))
            places += [(piece, row) for row in range(size)]
        self._places = places
        self._records = np.array([p.records[row] for p, row in places] or np.empty((0, HEADER)))
        ends = np.cumsum(seconds := self._records[:, COLUMN["seconds"]])
        for name, values in [("marker", 1 + np.arange(len(places))), ("started", ends - seconds)]:
            self._records[:, COLUMN[name]] = values
        self._records[:, COLUMN["lane"]] = numbers
        self.state = replace(
            state,
            model=state.model
            | {"warnings": [*state.model.get("warnings", ()), *self._gaps(block)]},
            phase="failed" if standing.error else "finished",
            elapsed=state.elapsed + float(seconds.sum()),
            error=standing.error,
            roster=Roster(block, None if lanes else block, len(places), lanes),
        )

    def _gaps(self, block: int) -> list[tuple[str, str]]:
        standing, cause = self._standing, "which can bias the estimate. Finish it with resume"
        if standing.is_cut:
            return [
                (
                    "first_pair_cancelled",
                    f"The deadline cut off a slow first pair, {cause}, and a budget.",
                )
            ]
        if self._places and standing.error:
            return [("pairs_failed", f"A pair failed, and is left out, {cause}.")]
        if self._places and block < standing.wanted:
            return [
                ("unfinished", f"It has only {block:,} of its {standing.wanted:,} pairs, {cause}.")
            ]
        return []

    def _sums(self) -> RunningSums:
        sums = RunningSums(self.state.statistics)
        for record in self._records:
            sums.add(record, self.state.roster)
        return sums

    def summary(self) -> FitSummary:
        """As it stands."""
        state, sums = self.state, self._sums()
        estimates, variances = compute_estimates(state, sums), np.empty(0)
        if estimates.names:
            moments = sums.moments.average(state.roster.weights(state.pair_seconds)).mean
            offsets, squares = np.split(moments, 2)
            variances = squares - offsets**2
        answer = {key: value for key, value in estimates.to_json(0).items() if key != "estimates"}
        table = np.column_stack([estimates.table, variances])
        return FitSummary(
            estimates.names, table, answer, self._files, self._standing, state.roster.block
        )

    def conclude(self) -> tuple[RunState, Estimates, Floats]:
        """`PairSource.conclude`."""
        return self.state, compute_estimates(self.state, self._sums()), self._records[:, :HEADER]

    def estimates(self, columns: list[int]) -> Floats:
        """`PairSource.estimates`."""
        return self._records[:, HEADER:][:, columns]

    def _details(self, index: int) -> Details:
        piece, row = self._places[index]
        return piece.details[row]

    def histograms(self, indices: list[int]) -> Floats:
        """`PairSource.histograms`."""
        return np.array([self._details(index).cells for index in indices])

    def trace(self, index: int, steps: int) -> Floats:
        """`PairSource.trace`."""
        return self._details(index).trace

    def points(self, indices: list[int]) -> list[Floats]:
        """`PairSource.points`."""
        return [self._details(index).points for index in indices]
