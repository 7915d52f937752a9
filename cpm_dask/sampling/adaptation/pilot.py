"""Pilot trials: sweeps or pairs of a candidate schedule, on streams that no counted pair uses."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpm_dask.errors import NeverMet
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.random_streams import Purpose, stream
from cpm_dask.sampling.coupling.pair import run_chains
from cpm_dask.sampling.schedule import Schedule
from cpm_dask.sampling.smc.sweep import batch_size, run_sweeps, summarise
from cpm_dask.sampling.spec import Spec
from cpm_dask.sampling.target import Target


class Trial(NamedTuple):
    """Run `size` sweeps, or `size` pairs. The trial's number selects its random stream."""

    schedule: Schedule
    number: int
    size: int
    runs_pairs: bool = False


class Report(NamedTuple):
    """For each sweep its log Z, or for each pair its τ (inf if it never met); and the estimates."""

    values: Floats
    estimates: Floats
    seconds: float
    #: The mean over the sweeps.
    drift: float
    #: The part of the seconds that went into F, and so into the final moves.
    final_seconds: float = 0.0


def run_trial(spec: Spec, target: Target, trial: Trial) -> Report:
    """Run one trial, with this process's own copy of the target."""
    spec = replace(spec, schedule=trial.schedule).with_target(target)
    width = len(spec.statistics.names)
    values, estimates, drift, final_seconds = [], [], 0.0, 0.0
    began = time.perf_counter()
    if trial.runs_pairs:
        for index in range(trial.size):
            try:
                pair = run_chains(spec, (Purpose.PILOT, trial.number, index))
            except NeverMet:
                values.append(math.inf)
            else:
                values.append(pair.meeting_time)
                estimates.append(pair.summary[:width])
    else:
        rng = stream(spec.schedule.seed, Purpose.PILOT, trial.number)
        size = batch_size(spec, trial.size)
        while len(values) < trial.size:
            sweeps = run_sweeps(rng, spec, min(size, trial.size - len(values)))
            values.extend(sweeps.log_z)
            drift += sweeps.drift.sum() / trial.size
            arrived = time.perf_counter()
            estimates.extend(summarise(rng, spec, sweeps.particles, sweeps.weights)[:, :width])
            final_seconds += time.perf_counter() - arrived
    seconds = time.perf_counter() - began
    table = np.array(estimates).reshape(-1, width)
    return Report(np.array(values, dtype=float), table, seconds, drift, final_seconds)
