"""A finished pair as one row of floats: what a worker commits, and what the estimator reads.

The row holds `FIELDS`, then each statistic's estimate, then its mean square about its centre.
"""

import math

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.coupling.pair_result import Pair

FIELDS = {
    "marker": "the pair's index plus one; NaN for a pair that has not finished",
    "lane": "the lane that ran the pair",
    "meeting_time": "the first step at which the two chains were equal",
    "steps": "the last step of the leading chain",
    "moves": "inner moves of single particles, counted once where the chains shared them",
    "started": "seconds on the run's clock when the pair was handed out",
    "seconds": "seconds that the pair computed",
    "log_evidence": "the log of the pair's unbiased estimate of the evidence",
    "sweeps": "unconditional sweeps behind log_evidence",
    "dead_sweeps": "those of them with Z = 0",
    "log_z_mean": "the mean of log Z over the others",
    "log_z_variance": "the variance of log Z over the others",
    "drift": "the sweeps' mean drift of the log-likelihood over their moves",
    "draws": "the model's auxiliary draws that could have been approximate",
    "approximate_draws": "those of them that were",
}
COLUMN = {name: column for column, name in enumerate(FIELDS)}
HEADER = len(FIELDS)


def record_width(statistics: int) -> int:
    """The length of a record."""
    return HEADER + 2 * statistics


def make_record(pair: Pair, **circumstances: float) -> Floats:
    """The record of a pair. `circumstances` gives the fields that the pair does not know."""
    count = len(pair.statistics.names)
    alive = pair.log_evidences[pair.log_evidences > -math.inf]
    header = circumstances | {
        "marker": pair.index + 1,
        "meeting_time": pair.meeting_time,
        "steps": len(pair.trace) - 1,
        "log_evidence": pair.log_evidence,
        "sweeps": len(pair.log_evidences),
        "dead_sweeps": len(pair.log_evidences) - len(alive),
        "log_z_mean": alive.mean() if len(alive) else 0.0,
        "log_z_variance": alive.var() if len(alive) else 0.0,
        "drift": pair.drifts.mean() if len(pair.drifts) else 0.0,
    }
    estimates = pair.statistics.centre + pair.summary[:count]
    return np.concatenate(
        [[header[name] for name in FIELDS], estimates, pair.summary[count:][:count]]
    )


def index_of(record: Floats) -> int:
    """The index of a record's pair."""
    return int(record[COLUMN["marker"]]) - 1
