"""A run's estimates without a cluster: the same pairs, records, sums and warnings."""

import cpm_dask as cpm
from cpm_dask.analysis.estimates import compute_estimates
from cpm_dask.analysis.lane_rule import Roster
from cpm_dask.analysis.records import make_record
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.settings import Goal, Settings


def find_locally(model, count, tamper=None, **settings):
    """What `estimate(model, pairs=count)` finds. `tamper` may change each record."""
    spec = cpm.adapt(model, **settings)
    state = RunState(
        "local", "", "", {}, model.describe(), Settings.parse(settings), Goal(pairs=count),
        phase="finished", schedule=spec.schedule,
        roster=Roster(block=count, count=count, started=count),
        statistics=spec.statistics,
    )  # fmt: skip
    sums = RunningSums(state.statistics)
    blank = dict.fromkeys(["lane", "started", "seconds", "moves", "draws", "approximate_draws"], 0)
    for index in range(count):
        record = make_record(cpm.run_pair(spec, index), **blank)
        if tamper:
            tamper(index, record)
        sums.add(record, state.roster)
    return compute_estimates(state, sums)


def codes(estimates):
    return {caution.code for caution in estimates.warnings}
