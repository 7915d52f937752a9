"""A run's estimates without a cluster: the same pairs, records, sums and warnings."""

import numpy as np

import cpm_dask as cpm
from cpm_dask.analysis.estimates import compute_estimates
from cpm_dask.analysis.lane_rule import Roster
from cpm_dask.analysis.records import HEADER, make_record
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.settings import Goal, Settings

_UNTIMED = dict.fromkeys(["lane", "started", "seconds", "moves", "draws", "approximate_draws"], 0)


class LocalPairs:
    """What a `Result` reads from a store. `tamper` may change each record."""

    def __init__(self, spec, given, count, tamper=None, roster=None):
        self.state = RunState(
            "local", "", "", {}, spec.target.describe(), given, Goal(pairs=count),
            phase="finished", schedule=spec.schedule,
            roster=roster or Roster(block=count, count=count, started=count),
            statistics=spec.statistics,
        )  # fmt: skip
        self.pairs = [cpm.run_pair(spec, index) for index in range(count)]
        self.records = np.array([make_record(pair, **_UNTIMED) for pair in self.pairs])
        for index, record in enumerate(self.records if tamper else ()):
            tamper(index, record)

    def conclude(self):
        sums = RunningSums(self.state.statistics)
        for record in self.records:
            sums.add(record, self.state.roster)
        return self.state, compute_estimates(self.state, sums), self.records[:, :HEADER]

    def estimates(self, columns):
        return self.records[:, HEADER:][:, columns]

    def points(self, indices):
        return [self.pairs[index].points for index in indices]


def find_locally(model, count, tamper=None, **settings):
    """What `estimate(model, pairs=count)` finds."""
    spec = cpm.adapt(model, **settings)
    return LocalPairs(spec, Settings.parse(settings), count, tamper).conclude()[1]


def result_locally(model, count, **settings):
    """The result of `estimate(model, pairs=count)`, without its histograms and traces."""
    spec = cpm.adapt(model, **settings)
    return cpm.Result(LocalPairs(spec, Settings.parse(settings), count), "local")


def codes(estimates):
    return {caution.code for caution in estimates.warnings}
