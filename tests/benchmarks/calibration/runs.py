"""Whole runs in this process, through the product's own tuning, records, estimator and verdict."""

import itertools
import math
import time
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import stats

import cpm_dask as cpm
from cpm_dask.adaptation.adapt import tune
from cpm_dask.analysis.estimates import compute_estimates
from cpm_dask.analysis.finished_run import FinishedRun
from cpm_dask.analysis.lane_rule import Roster
from cpm_dask.analysis.records import COLUMN, HEADER, make_record
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.errors import NeverMet
from cpm_dask.executor import LocalExecutor
from cpm_dask.settings import Goal, Settings
from cpm_dask.target import require_target

_UNTIMED = dict.fromkeys(["lane", "started", "seconds", "moves", "draws", "approximate_draws"], 0)


class Outcome(NamedTuple):
    """One run against the truth."""

    warnings: tuple
    #: The share of the means' 95% intervals that hold the truth.
    means_covered: float = math.nan
    evidence_covered: float = math.nan
    #: The largest error in standard errors, and the row that has it.
    largest_z: float = math.nan
    worst: str = ""
    #: The rows that are marked as having no variance, though they have one.
    false_marks: int = 0

    @property
    def trusted(self):
        return not self.warnings


class Budget(LocalExecutor):
    def __init__(self, model, seconds):
        super().__init__(model)
        self._end = time.process_time() + seconds

    def seconds_left(self):
        return max(self._end - time.process_time(), 0.0)


def runs_of(problem, seed, pairs, budget=math.inf):
    """Adapt once, and then give runs of fresh pairs without end.

    Each is a true run of that adaptation. A `budget` sizes the adaptation and the pairs. It is in
    processor time, so that other work on the machine does not starve it further.
    """
    settings, model = dict(problem.settings, seed=seed), problem.model
    pairs, given = settings.pop("pairs", pairs), Settings.parse(settings)
    require_target(model).probe(np.random.default_rng(0), 2)  # As a worker does.
    with mock.patch.multiple(time, perf_counter=time.process_time, monotonic=time.process_time):
        spec = tune(model, given, Goal(), Budget(model, budget))
    for first in itertools.count(0, pairs):
        if spec.schedule.doubts:  # These stand whatever the pairs give.
            yield Outcome(tuple(dict(spec.schedule.doubts)))
            continue
        try:
            source = Pairs(spec, given, [cpm.run_pair(spec, first + j) for j in range(pairs)])
        except NeverMet:
            yield Outcome(("pairs_never_met",))
        else:
            yield judge(problem, source)


class Pairs:
    """What a `FinishedRun` reads from a store."""

    def __init__(self, spec, given, pairs):
        count = len(pairs)
        state = RunState(
            "local", "", "", {}, spec.target.describe(), given, Goal(pairs=count), phase="finished",
            schedule=spec.schedule, statistics=spec.statistics,
            roster=Roster(block=count, count=count, started=count),
        )  # fmt: skip
        self.pairs, sums = pairs, RunningSums(state.statistics)
        records = np.array([make_record(pair, **_UNTIMED) for pair in pairs])
        records[:, COLUMN["marker"]] = 1 + np.arange(len(pairs))
        for record in records:
            sums.add(record, state.roster)
        self.found = compute_estimates(state, sums)
        self.conclude = lambda: (state, self.found, records[:, :HEADER])

    def histograms(self, indices):
        return np.array([self.pairs[j].summary[self.pairs[j].statistics.cells] for j in indices])


def judge(problem, source):
    answer = source.found.to_json()
    rows, z, covered, marked = answer["estimates"], problem.z_scores(answer), [], []
    for name in problem.without_mean:
        z[f"{name}'s mark"] = 0 if name in source.found.doubtful else math.inf
    for name, truth in problem.means.items():
        row = rows[name]
        if row["ci_lower"] is None:  # It is marked, though it has a mean.
            z[name] = 0
            marked.append(name)
            continue
        margin = abs(row["ci_upper" if truth > row["mean"] else "ci_lower"] - row["mean"])
        margin = math.hypot(margin, 1.96 * problem.errors.get(name, 0), 1e-12 * truth, 1e-300)
        covered.append(abs(row["mean"] - truth) <= margin)
        if source.found.doubtful.get(name) == "rare_event":  # Its interval is not mean ± t mcse.
            z[name] = 1.96 * (row["mean"] - truth) / margin
    evidence_covered = math.nan
    if not math.isnan(evidence := problem.evidence_z_score(answer)):
        z["evidence"] = evidence
        evidence_covered = abs(evidence) <= stats.t.ppf(0.975, len(source.pairs) - 1)
    for name, truth in problem.intervals.items():
        bounds = FinishedRun(source).credible_intervals(0.95).loc[name].to_numpy()[[0, 2]]
        # An atom must be met exactly, and any other bound to a tenth of the sd, or of itself.
        slack = 0.1 * problem.sds.get(name, np.abs(truth)) * np.not_equal(truth, 0)
        z[f"{name}'s credible interval"] = 0 if (abs(bounds - truth) <= slack).all() else math.inf
    worst = max(z, key=lambda name: abs(z[name]))
    codes = tuple(warning["code"] for warning in answer["warnings"])
    assert answer["trusted"] == (not codes)
    return Outcome(codes, np.mean(covered), evidence_covered, abs(z[worst]), worst, len(marked))
