"""A finished run's pairs, for histograms, traces and diagnostics."""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from cpm_dask.analysis import chains, marginals
from cpm_dask.analysis.estimates import COLUMNS, SUMMARY, Estimates, interval_table, with_ess
from cpm_dask.analysis.graph import GraphEstimate
from cpm_dask.analysis.lane_rule import BLOCK, Average, LaneMeans
from cpm_dask.analysis.live import Span
from cpm_dask.analysis.records import FIELDS
from cpm_dask.analysis.run_state import RunState
from cpm_dask.coupling.estimator import Window
from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.settings import real_number, whole_number
from cpm_dask.smc.schedule import Schedule
from cpm_dask.smc.statistics import CELLS, Statistics

_READ_AT_ONCE = 256
_CONVERGENCE_POINTS = 200


class PairSource(Protocol):
    """Where the pairs are kept: a store, or a scheduler that can see one."""

    def conclude(self) -> tuple[RunState, Estimates, Floats]:
        """The state, the estimates, and the `FIELDS` of every finished pair in order."""

    def estimates(self, columns: list[int]) -> Floats:
        """Some statistics' estimates, with a row for every finished pair in order."""

    def histograms(self, indices: list[int]) -> Floats:
        """The cells of all histograms, with a row for each of these pairs."""

    def trace(self, index: int, steps: int) -> Floats:
        """`Pair.trace`."""

    def points(self, indices: list[int]) -> list[Floats]:
        """`Pair.points` of each of these pairs."""


class FinishedRun:
    """The numbers behind a result. Every average in it follows the lane rule."""

    def __init__(self, source: PairSource) -> None:
        self.source = source
        self.state, self.estimates, headers = source.conclude()
        pairs = pd.DataFrame(headers, columns=list(FIELDS))
        whole = ["marker", "lane", "meeting_time", "steps", "moves", "sweeps", "dead_sweeps"]
        pairs = pairs.astype(dict.fromkeys([*whole, "draws", "approximate_draws"], "int64"))
        #: A row for each finished pair.
        self.pairs = pairs.set_index(pd.Index(pairs.pop("marker") - 1, name="pair"))
        roster = self.state.roster
        strata = {index: roster.stratum(index, lane) for index, lane in self.pairs["lane"].items()}
        #: The stratum of each pair that counts, and the weight of each stratum.
        self.strata = {index: stratum for index, stratum in strata.items() if stratum is not None}
        self.weights = roster.weights(self.state.pair_seconds)
        #: The finished pairs that count towards the estimates.
        self.counted = len(self.strata)
        self._estimates: dict[int, Floats] = {}

    def sampled(self) -> tuple[Statistics, Schedule]:
        """The statistics and the schedule, of a run that has an estimate."""
        if not self.strata or self.state.statistics is None or self.state.schedule is None:
            raise InputError("There is no estimate yet: no pair has finished. Go on with resume.")
        return self.state.statistics, self.state.schedule

    def column(self, name: str) -> int:
        """The position of a statistic."""
        names = self.sampled()[0].names
        if name not in names:
            shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
            raise InputError(f'There is no statistic "{name}". There are {shown}.')
        return names.index(name)

    def frame(self, table: Floats, columns: list[str]) -> pd.DataFrame:
        """A table with a row for each statistic."""
        return pd.DataFrame(
            table, pd.Index(self.estimates.names, name="statistic"), columns, copy=True
        )

    def summary(self, table: Floats) -> pd.DataFrame:
        """A table of the `COLUMNS`, with the effective draws."""
        return self.frame(with_ess(table), list(SUMMARY))

    def require_whole(self, what: str) -> None:
        """Refuse a run in which `var_names` left some statistic out."""
        if self.sampled()[0].whole is not None:
            raise InputError(f"{what} need every statistic. Run it again without var_names.")

    def graph(self) -> GraphEstimate:
        """`Result.graph`."""
        if "nodes" not in self.state.model or not self.estimates.names:
            raise InputError("Only a GaussianGraph run with a finished pair has a graph.")
        self.require_whole("A graph's estimates")
        summary = self.frame(self.estimates.table, list(COLUMNS))
        return GraphEstimate(summary, self.state.model["nodes"])

    @cached_property
    def _cells(self) -> Average:
        means, indices = LaneMeans(CELLS * len(self.sampled()[0].binned)), list(self.strata)
        for start in range(0, len(indices), _READ_AT_ONCE):
            batch = indices[start : start + _READ_AT_ONCE]
            for index, cells in zip(batch, self.source.histograms(batch), strict=True):
                means.add(self.strata[index], cells)
        return means.average(self.weights)

    def _marginal(self, column: int) -> tuple[Floats, Floats, Floats] | None:
        """Edges, probabilities and their errors, if the statistic has a histogram."""
        statistics = self.sampled()[0]
        if column in statistics.binned:
            number = int(np.searchsorted(statistics.binned, column))
            cells = slice(CELLS * number, CELLS * (number + 1))
            return statistics.edges[number], self._cells.mean[cells], self._cells.mcse[cells]
        mean, mcse, *_, sd = self.estimates.table[column]
        # A statistic that is 0 or 1 has E[h²] = E[h].
        if statistics.kinds[column] == "indicator" and not abs(sd**2 - mean * (1 - mean)) > 1e-9:
            edges, errors = np.array([-0.5, 0.5, 1.5]), np.array([0, mcse, mcse, 0])
            return edges, np.array([0, 1 - mean, mean, 0]), errors
        return None

    def histogram(self, name: str) -> pd.DataFrame:
        """`Result.histogram`."""
        if (marginal := self._marginal(self.column(name))) is None:
            raise InputError(
                f'"{name}" has no histogram. They are kept for 256 of the statistics that vary.'
            )
        return pd.DataFrame(marginals.bars(*marginal))

    def credible_intervals(self, level: float) -> pd.DataFrame:
        """`Result.credible_intervals`."""
        if not 0 < real_number("level", level) < 1:
            raise InputError(f"level must lie strictly between 0 and 1, not {level}.")
        names = self.estimates.names
        rows = [self.credible_interval(column, level) for column in range(len(names))]
        bounds = np.reshape([row for row, _ in rows], (-1, 3))
        table = self.frame(bounds, ["credible_lower", "median", "credible_upper"])
        rough = [name for name, (_, is_read) in zip(names, rows, strict=True) if not is_read]
        table.attrs["approximate"] = rough
        if rough:
            table.attrs["note"] = (
                f"{len(rough):,} of the credible intervals, such as that of {rough[0]!r}, are "
                "approximate: extrapolated where the histogram ends too soon, or, without a "
                "histogram, the widest that the mean and sd allow."
            )
        return table

    def credible_interval(self, column: int, level: float) -> tuple[Floats, bool]:
        """One statistic's lower bound, median and upper bound; and if its histogram has them."""
        mean, mcse, *_, sd = self.estimates.table[column]
        if sd == 0:
            return np.full(3, mean), True
        points, marginal = ((1 - level) / 2, 0.5, (1 + level) / 2), self._marginal(column)
        statistics = self.sampled()[0]
        middle = statistics.centre[column] if statistics.kinds[column] == "spike" else mean
        is_integer = statistics.kinds[column] in ("integer", "indicator")
        values, are_read = np.full(3, np.nan), np.zeros(3, bool)
        for place, point in enumerate(points if marginal else ()):
            assert marginal is not None
            found = marginals.quantile(marginal[0], marginal[1], point, is_integer=is_integer)
            values[place], are_read[place] = found
        if np.isnan(sd):  # Its square came out negative, so the pairs' own spread stands in.
            sd = np.nan_to_num(mcse) * np.sqrt(self.counted)
        least, most = np.transpose([marginals.quantile_bounds(mean, sd, point) for point in points])
        rough = np.where(
            np.isnan(values), [least[0], middle, most[2]], np.clip(values, least, most)
        )
        return np.sort(np.where(are_read, values, rough)), bool(are_read.all())

    def total_variation_bound(self) -> pd.Series:
        """`Result.total_variation_bound`."""
        counts, weights = Counter(self.strata.values()), dict[int, float]()
        for index, time in self.pairs.loc[list(self.strata), "meeting_time"].items():
            stratum = self.strata[index]
            weights[time] = weights.get(time, 0.0) + self.weights[stratum] / counts[stratum]
        bound = chains.total_variation_bound(weights, self.sampled()[1].lag)
        return pd.Series(bound, pd.RangeIndex(len(bound), name="step"), name="bound")

    def _traces(self, most: int | None) -> Iterator[tuple[int, int, Floats]]:
        """The index, meeting time and statistics' trace of the first pairs that count."""
        self.sampled()
        if most is not None:
            whole_number("max_pairs", most, 2, 2**62)
        for index in list(self.strata)[:most]:
            time, steps = (int(self.pairs.at[index, name]) for name in ("meeting_time", "steps"))
            yield index, time, self.source.trace(index, steps)[:, :, 1:]

    def window(self, burn_in: int | None, length: int | None) -> Window:
        """The run's window with changes, which the stored traces must cover."""
        schedule = self.sampled()[1]
        last = (
            schedule.length
            if length is None
            else whole_number("length", length, 0, schedule.length)
        )
        first = schedule.burn_in if burn_in is None else whole_number("burn_in", burn_in, 0, 2**62)
        if first > last:
            raise InputError(f"burn_in ({first}) must not exceed length ({last}).")
        return Window(first, last, schedule.lag)

    def pair_estimates(self, window: Window) -> pd.DataFrame:
        """`Result.pair_estimates`, from the traces; but pooled pairs' own are not in those."""
        names, counted = self.estimates.names, pd.Index(list(self.strata), name="pair")
        if self.sampled()[1].pool_size and window == self.window(None, None):
            stored = self.source.estimates(list(range(len(names))))
            return pd.DataFrame(stored, self.pairs.index, names).loc[counted]
        rows = [window.estimate(t[:, 0], t[:, 1], time) for _, time, t in self._traces(None)]
        return pd.DataFrame(rows, counted, names)

    def reestimate(self, window: Window) -> pd.DataFrame:
        """`Result.reestimate`."""
        means, values = LaneMeans(len(self.estimates.names)), self.pair_estimates(window)
        for index, row in zip(values.index, values.to_numpy(), strict=True):
            means.add(self.strata[index], row)
        table = interval_table(means.average(self.weights), self.estimates.table[:, -1])
        return self.summary(table)

    def variance_time(self, name: str, most: int | None) -> pd.DataFrame:
        """`Result.variance_time`."""
        column, schedule = self.column(name), self.sampled()[1]
        latest = int(self.pairs["meeting_time"].max())
        windows = chains.windows_to_compare(schedule.length, latest, schedule.lag)
        table = pd.DataFrame(windows).drop(columns="lag")
        values, seconds = LaneMeans(len(windows)), np.zeros(len(windows))
        for index, time, trace in self._traces(most):
            leading, lagging = trace[:, 0, [column]], trace[:, 1, [column]]
            values.add(BLOCK, np.concatenate([w.estimate(leading, lagging, time) for w in windows]))
            steps = np.maximum(table["length"].to_numpy(), time) + 1
            seconds += self.pairs.at[index, "seconds"] * steps / len(trace)
        variance = values.deviations / (values.pairs - 1 or np.nan)
        seconds /= values.pairs
        return table.assign(variance=variance, seconds=seconds, variance_time=variance * seconds)

    def autocorrelation_time(self, most: int | None) -> pd.Series:
        """`Result.autocorrelation_time`."""
        schedule = self.sampled()[1]
        settled = (
            trace[schedule.burn_in : schedule.length + 1, 0] for *_, trace in self._traces(most)
        )
        times = chains.autocorrelation_time(settled, self.estimates.table[:, 0])
        return self.frame(times[:, None], ["autocorrelation_time"])["autocorrelation_time"]

    def read_estimates(self, columns: list[int]) -> None:
        """Fetch some statistics' estimates in one pass over the store, for `convergence`."""
        if not self._estimates.keys() >= set(columns):
            self._estimates = dict(zip(columns, self.source.estimates(columns).T, strict=True))

    def convergence(self, name: str) -> pd.DataFrame:
        """`Result.convergence`. A lane's weight at each moment is the time since it opened."""
        self.read_estimates([self.column(name)])
        values = self._estimates[self.column(name)][:, None]
        lanes, starts = self.pairs["lane"].to_numpy(), self.pairs["started"].to_numpy()
        ends = starts + self.pairs["seconds"].to_numpy()
        opened = self.pairs.groupby("lane")["started"].min().to_dict()
        means, rows = LaneMeans(1), []
        marks = set(np.linspace(1, len(ends), _CONVERGENCE_POINTS).astype(int).tolist())
        for place in np.argsort(ends)[:-1]:
            means.add(int(lanes[place]), values[place])
            if means.pairs in marks:
                weights = {lane: max(ends[place] - start, 1e-9) for lane, start in opened.items()}
                row = interval_table(means.average(weights), np.zeros(1))[0, :4]
                rows.append([ends[place], means.pairs, *row])
        rows.append([ends.max(), len(ends), *self.estimates.table[self.column(name), :4]])
        return pd.DataFrame(rows, columns=["seconds", "pairs", *list(COLUMNS)[:4]])

    def spans(self) -> list[Span]:
        """Every pair in its lane, in the order of their ends.

        The store has no times of an unfinished pair. It gets the gap that it left in its lane.
        """
        roster, elapsed = self.state.roster, self.state.elapsed
        rows = self.pairs[["lane", "started", "seconds"]].itertuples(name=None)
        spans = [
            Span(i, lane, start, start + seconds, "finished") for i, lane, start, seconds in rows
        ]
        state = "cancelled" if self.state.has_ended else "running"
        unfinished = [(index, lane, state) for index, lane in roster.open.items()]
        unfinished += [(index, entry.lane, "failed") for index, entry in roster.failed.items()]
        by_lane: dict[int, list[Span]] = defaultdict(list)
        for span in spans:
            by_lane[span.lane].append(span)
        opening = min((span.start for span in spans), default=0.0)
        for index, lane, state in unfinished:
            others = by_lane[lane]
            place = bisect(others, index, key=lambda span: span.pair)
            start = others[place - 1].end if place else opening
            end = others[place].start if place < len(others) else elapsed
            spans.append(Span(index, lane, start, max(start, end), state))
        return sorted(spans, key=lambda span: span.end)
