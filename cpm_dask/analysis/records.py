"""A finished pair as one row of floats: what a worker commits, and what the estimator reads.

The row holds `FIELDS`, and then `VECTORS`.
"""

import math

import numpy as np

from cpm_dask.coupling.pair_result import Pair
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import Watch
from cpm_dask.numerics.log_weights import normalise
from cpm_dask.smc.schedule import Schedule
from cpm_dask.smc.sweep_report import TAIL, largest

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
    "sweep_ess": "the effective sample size of the sweeps, weighted by Z",
    "particle_ess": "the effective sample size of their particles, weighted by Z and within sweeps",
    "divergences": "divergent transitions in its long runs",
    "divergent_statistic": "the statistic that was most out of the ordinary there",
    "divergent_value": "that statistic's median there",
    "gave_up": "1 if its long runs went without the correction, for its chains were slow to meet",
}
#: For each vector: its dimension, and its meaning.
VECTORS = {
    "estimate": ("statistic", "each pair's unbiased estimate of the posterior mean"),
    "mean_square": ("statistic", "its estimate of the mean square about the centre"),
    "weighted_estimate": ("statistic", "the average of its sweeps, weighted by Z: not unbiased"),
    "largest_log_z": ("rank", "the largest logs of its sweeps' estimates of the evidence"),
    "largest_log_weights": ("rank", "the largest logs of its particles' parts of those"),
    "trend": ("statistic", "its long runs' average over their second half, less their first"),
    "tail": ("statistic", "its estimate of the mean log excess over the start of the tail"),
    "tail_square": ("statistic", "its estimate of the mean square of that log excess"),
}
COLUMN = {name: column for column, name in enumerate(FIELDS)}
HEADER = len(FIELDS)


def vector_columns(statistics: int) -> dict[str, slice]:
    """Where each of the `VECTORS` lies in a record."""
    columns, start = {}, HEADER
    for name, (dimension, _) in VECTORS.items():
        size = statistics if dimension == "statistic" else TAIL
        columns[name], start = slice(start, start + size), start + size
    return columns


def record_width(statistics: int) -> int:
    """The length of a record."""
    return HEADER + 6 * statistics + 2 * TAIL


def make_record(pair: Pair, **circumstances: float) -> Floats:
    """The record of a pair. `circumstances` gives the fields that the pair does not know."""
    count = len(pair.statistics.names)
    sweeps, centre = pair.sweeps, pair.statistics.centre
    alive = sweeps.log_evidences[sweeps.log_evidences > -math.inf]
    squares = normalise(sweeps.log_evidences)[0] ** 2
    header = circumstances | {
        "marker": pair.index + 1,
        "meeting_time": pair.meeting_time,
        "steps": len(pair.trace) - 1,
        "log_evidence": pair.log_evidence,
        "sweeps": len(sweeps.log_evidences),
        "dead_sweeps": len(sweeps.log_evidences) - len(alive),
        "log_z_mean": alive.mean() if len(alive) else 0.0,
        "log_z_variance": alive.var() if len(alive) else 0.0,
        "drift": sweeps.drifts.mean() if len(sweeps.drifts) else 0.0,
        "sweep_ess": 1 / squares.sum() if len(alive) else 0.0,
        "particle_ess": 1 / (squares @ sweeps.weight_squares) if len(alive) else 0.0,
        "divergences": pair.divergences.total,
        "divergent_statistic": pair.divergences.statistic,
        "divergent_value": pair.divergences.value,
        "gave_up": pair.gave_up,
    }
    tails = pair.summary[pair.statistics.cells.stop :]
    tail, tail_square = np.split(tails if len(tails) else np.zeros(2 * count), 2)
    vectors = {
        "tail": tail,
        "tail_square": tail_square,
        "estimate": centre + pair.summary[:count],
        "mean_square": pair.summary[count : 2 * count],
        "weighted_estimate": centre + sweeps.weighted_means,
        "largest_log_z": largest(alive, TAIL),
        "largest_log_weights": sweeps.largest_log_weights,
        "trend": np.zeros(count) if pair.trend is None else pair.trend,
    }
    return np.concatenate([[header[name] for name in FIELDS], *map(vectors.__getitem__, VECTORS)])


def pair_record(pair: Pair, schedule: Schedule, watch: Watch, seconds: float) -> Floats:
    """The record of a pair that ran under this watch. Its lane and its start are yet to be set."""
    apart = (pair.meeting_time - schedule.lag) * (
        1 - schedule.pimh_probability * (schedule.method == "particle")
    )
    return make_record(
        pair,
        lane=0,
        started=0,
        seconds=seconds,
        moves=round((len(pair.trace) + apart) * schedule.moves_per_step),
        draws=watch.draws,
        approximate_draws=watch.approximate_draws,
    )


def index_of(record: Floats) -> int:
    """The index of a record's pair."""
    return int(record[COLUMN["marker"]]) - 1
