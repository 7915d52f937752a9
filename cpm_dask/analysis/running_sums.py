"""Running sums over a run's records. The collector and `load` both count pairs with this."""

import math
from collections import Counter

import numpy as np

from cpm_dask.analysis.lane_rule import LaneMeans, Roster
from cpm_dask.analysis.records import COLUMN, FIELDS, HEADER, index_of
from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.statistics import Statistics


class RunningSums:
    """All that estimates and warnings need, in memory that does not grow with the pairs."""

    def __init__(self, statistics: Statistics | None) -> None:
        self._centre = np.empty(0) if statistics is None else statistics.centre
        count = len(self._centre)
        #: Each statistic's mean and mean square, about its centre.
        self.moments = LaneMeans(2 * count)
        self.lowest, self.highest = np.full(count, np.inf), np.full(count, -np.inf)
        #: The evidence, in units of exp(`log_unit`).
        self.evidence, self.log_unit = LaneMeans(1), -math.inf
        self.meeting_times: Counter[int] = Counter()
        self.totals = dict.fromkeys(FIELDS, 0.0)
        #: The count, mean and sum of squared deviations of log Z over the sweeps with Z > 0.
        self._log_z = (0.0, 0.0, 0.0)
        #: Pairs that finished, but whose record is missing or damaged.
        self.lost: list[int] = []

    def add(self, record: Floats, roster: Roster) -> None:
        """Count a finished pair, unless the roster holds it back."""
        stratum = roster.stratum(index_of(record), int(record[COLUMN["lane"]]))
        if stratum is None:
            return
        header = dict(zip(FIELDS, record[:HEADER].tolist(), strict=True))
        moments = record[HEADER : HEADER + 2 * len(self._centre)].copy()
        offsets = moments[: len(self._centre)]
        offsets -= self._centre
        self.moments.add(stratum, moments)
        np.minimum(self.lowest, offsets, out=self.lowest)
        np.maximum(self.highest, offsets, out=self.highest)
        self.meeting_times[int(header["meeting_time"])] += 1
        for name, value in header.items():
            self.totals[name] += value
        if header["sweeps"]:
            self._add_evidence(stratum, header["log_evidence"])
            self._add_log_z(header)

    def _add_evidence(self, stratum: int, log_evidence: float) -> None:
        """Z is averaged, and not its logarithm, for only Z is unbiased."""
        if log_evidence > self.log_unit:
            self.evidence.rescale(math.exp(self.log_unit - log_evidence))
            self.log_unit = log_evidence
        value = math.exp(log_evidence - self.log_unit) if log_evidence > -math.inf else 0.0
        self.evidence.add(stratum, np.array([value]))

    def _add_log_z(self, header: dict[str, float]) -> None:
        count, mean, deviations = self._log_z
        if added := header["sweeps"] - header["dead_sweeps"]:
            change, total = header["log_z_mean"] - mean, count + added
            deviations += added * header["log_z_variance"] + change**2 * count * added / total
            self._log_z = (total, mean + change * added / total, deviations)

    @property
    def log_z_spread(self) -> float:
        """The sd of log Z over all sweeps. Those with Z = 0 add the variance that they cause."""
        count, _, deviations = self._log_z
        if count < 2:
            return math.inf if self.totals["dead_sweeps"] else math.nan
        return math.sqrt(deviations / (count - 1) + self.totals["dead_sweeps"] / count)
