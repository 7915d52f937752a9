"""A run's findings without a cluster: the same pairs, records, tally and warnings."""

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
    facts = RunState(
        "local", "", "", {}, model.describe(), Settings.parse(settings), Goal(pairs=count),
        phase="finished", schedule=spec.schedule,
        roster=Roster(block=count, count=count, started=count),
        statistics=spec.statistics,
    )  # fmt: skip
    tally = RunningSums(facts.statistics)
    blank = dict.fromkeys(["lane", "started", "seconds", "moves", "draws", "approximate_draws"], 0)
    for index in range(count):
        record = make_record(cpm.run_pair(spec, index), **blank)
        if tamper:
            tamper(index, record)
        tally.add(record, facts.roster)
    return compute_estimates(facts, tally)


def codes(findings):
    return {caution.code for caution in findings.warnings}
