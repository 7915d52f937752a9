"""Running sums over a run's records. The collector and `load` both count pairs with this."""

import math
from collections import Counter, defaultdict

import numpy as np

from cpm_dask.analysis.lane_rule import LaneMeans, Roster
from cpm_dask.analysis.records import COLUMN, FIELDS, HEADER, index_of, vector_columns
from cpm_dask.analysis.weights import WeightDiagnostics, WeightSums
from cpm_dask.numerics.arrays import Floats
from cpm_dask.smc.statistics import Statistics


class RunningSums:
    """All that estimates and warnings need, in memory that does not grow with the pairs."""

    def __init__(self, statistics: Statistics | None) -> None:
        self._centre = np.empty(0) if statistics is None else statistics.centre
        count = len(self._centre)
        #: Each statistic's mean and mean square, about its centre.
        self.moments = LaneMeans(2 * count)
        self.lowest, self.highest = np.full(count, np.inf), np.full(count, -np.inf)
        #: The sum of cubed deviations of each statistic's estimates.
        self.cubes = np.zeros(count)
        #: Σ Z F / Σ Z over all sweeps, about the centre; and the log of that Σ Z.
        self.weighted_means, self._log_total = np.zeros(count), -math.inf
        #: Σ Z² F^k / (Σ Z)² over the pairs, for k = 0, 1 and 2.
        self._weighted_powers = np.zeros((3, count))
        #: Of long runs: their trends; and by statistic, divergences there and a typical value.
        self.trends = LaneMeans(count)
        self.divergent: dict[int, tuple[float, float]] = {}
        #: The two moments of each statistic's tail.
        self.tails = LaneMeans(2 * count)
        self._weights: dict[str, WeightSums] = defaultdict(WeightSums)
        self._columns = vector_columns(count)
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
        self._add_cubes(offsets)
        self.moments.add(stratum, moments)
        np.minimum(self.lowest, offsets, out=self.lowest)
        np.maximum(self.highest, offsets, out=self.highest)
        self.tails.add(stratum, record[self._columns["tail"].start :].copy())
        self.meeting_times[int(header["meeting_time"])] += 1
        for name, value in header.items():
            self.totals[name] += value
        if (trend := record[self._columns["trend"]]).any():
            self.trends.add(stratum, trend.copy())
        if added := math.sqrt(header["divergences"]):  # One stuck chain has many.
            count, value = self.divergent.get(column := int(header["divergent_statistic"]), (0, 0))
            value += (header["divergent_value"] - value) * added / (count + added)
            self.divergent[column] = (count + added, value)
        if header["sweeps"]:
            self._add_evidence(stratum, header["log_evidence"])
            self._add_log_z(header)
            if header["log_evidence"] > -math.inf:
                self._add_weights(record, header)

    def _add_cubes(self, offsets: Floats) -> None:
        """Welford's recursion for the third moment, from the first two before this pair."""
        before, count = self.moments.pairs, len(offsets)
        change = (offsets - self.moments.pooled[:count]) / (before + 1)
        squares = change * change * (before + 1) * before * (before - 1)
        with np.errstate(over="ignore", invalid="ignore"):  # Past 1e100, skewness goes untested.
            self.cubes += change * (squares - 3 * self.moments.deviations[:count])

    def _add_weights(self, record: Floats, header: dict[str, float]) -> None:
        log_sum = header["log_evidence"] + math.log(header["sweeps"])
        if not header["sweep_ess"]:  # A store of format 1 knows only each pair's sum.
            self._weights["pairs"].add(log_sum, 1.0, np.array([log_sum]))
            return
        vector = {name: record[part] for name, part in self._columns.items()}
        self._weights["sweeps"].add(log_sum, header["sweep_ess"], vector["largest_log_z"])
        self._weights["particles"].add(
            log_sum, header["particle_ess"], vector["largest_log_weights"]
        )
        self._log_total = float(np.logaddexp(self._log_total, log_sum))
        share, offsets = (
            math.exp(log_sum - self._log_total),
            vector["weighted_estimate"] - self._centre,
        )
        self.weighted_means += share * (offsets - self.weighted_means)
        self._weighted_powers *= (1 - share) ** 2
        self._weighted_powers += share**2 * np.array([np.ones(len(offsets)), offsets, offsets**2])

    @property
    def weighted_variances(self) -> Floats:
        """Those of `weighted_means`, by the delta method."""
        (ones, firsts, seconds), means = self._weighted_powers, self.weighted_means
        return np.maximum(seconds - 2 * means * firsts + means**2 * ones, 0)

    def weight_diagnostics(self, particles: int) -> dict[str, WeightDiagnostics]:
        """Of the "sweeps", and of their "particles", of which each sweep has this many."""
        sweeps = int(self.totals["sweeps"])
        draws = {"pairs": self.moments.pairs, "sweeps": sweeps, "particles": sweeps * particles}
        return {name: sums.diagnose(draws[name]) for name, sums in self._weights.items()}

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
