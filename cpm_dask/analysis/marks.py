"""Marks for single statistics whose interval is in doubt, while the rest of the table is sound.

With d a statistic's distance from its centre, (E d² / its standard error)² is about the number of
draws that carry the posterior variance: for an indicator, the number of events. Its inverse square
root bounds the skewness of the estimate, on which the coverage of Student's interval depends.
"""

import math
from typing import NamedTuple

import numpy as np

from cpm_dask.analysis.lane_rule import Average
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.numerics.arrays import Floats
from cpm_dask.smc.statistics import Statistics

#: Each mark's meaning.
MARKS = {
    "dominant_pair": "one pair makes up most of its variance",
    "skewed_estimates": "a few draws carry it, so its interval may be too short",
    "estimates_disagree": "the average weighted by Z lies far outside its interval",
    "rare_event": "it seldom or never varied, so go by its interval, not by its mcse",
    "heavy_tail": "its tail looks too heavy for it to have a variance, or perhaps a mean, so go by "
    "its quantiles",
}
# The coverages below are from `python -m tests.benchmarks.thresholds`.
#: Student's interval covers 63% when one event is expected, and a steady 94% from 25 on.
_FEWEST_EVENTS = 25
#: For lognormal statistics, coverage is 92% when 24 draws carry the variance, and 89% at 8.
_FEWEST_CARRYING_DRAWS = 8
#: Those cover 83% when the mean typically shows a skewness of 0.4, and 71% at 0.5.
_LARGEST_SKEWNESS = 0.45
#: With more effective draws, an outlying pair moves the estimate by under 2% of a posterior sd.
#: Such pairs occur in a fifth of the runs on the eight schools, whose intervals cover 95%.
_AMPLE_DRAWS = 2500
#: P(|x| > t) ∝ t^(−1/k) has no variance from k = ½ on. A lognormal of sd 1.5 shows this much.
_HEAVIEST_TAIL = 0.44
#: A tail must have been entered so many times.
_FEWEST_IN_A_TAIL = 6
#: It ends, as a far mode or a wide slab does, if so many draws carry the variance, and they are
#: such a share of all that entered it. In a power's tail that share falls as the draws grow.
_ENDED_TAIL, _ENDED_SHARE = 1000, 0.01
#: The chance, for each test, that normal pair estimates earn a mark anywhere in the table.
_FALSE_ALARMS = 1e-4
FOR_A_HEAVY_TAIL = "Leave it out, or estimate its logarithm."


def is_quiet(code: str, *, is_parameter: bool) -> bool:
    """Whether a mark is a mere fact of the posterior. Any other comes with a warning of its code.

    A parameter has a row whether or not its mean is wanted. A statistic was asked for.
    """
    return code == "rare_event" or (code == "heavy_tail" and is_parameter)


class Marks(NamedTuple):
    """The code for each marked column, and what to add to each interval's two bounds."""

    codes: dict[int, str]
    widening: Floats


def mark_statistics(
    statistics: Statistics, sums: RunningSums, average: Average, tails: Average, tests: set[str]
) -> Marks:
    """Find rare events and heavy tails, and apply those `tests` of `MARKS` that the run allows."""
    count, pairs, kinds = len(statistics.names), average.pairs, np.array(statistics.kinds)
    offsets, squares = average.mean[:count], average.mean[count:]
    mcse, is_indicator = average.mcse[:count], kinds == "indicator"
    # Rounding in a value that the posterior fixes is no variation.
    varies = mcse > 1e-12 * np.abs(statistics.centre)
    with np.errstate(all="ignore"):
        events = np.nan_to_num((squares / average.mcse[count:]) ** 2, posinf=1e300)
        draws = (squares - offsets**2) / mcse**2
        is_rough = (draws < _AMPLE_DRAWS) | is_indicator | np.isnan(draws)
        found = {
            "dominant_pair": _has_dominant_pair(sums, count) & is_rough,
            "skewed_estimates": (_is_skewed(sums, count) & is_rough)
            | (events < _FEWEST_CARRYING_DRAWS),
            "estimates_disagree": np.abs(sums.weighted_means - offsets)
            > _limit(pairs, count) * mcse,
        }
    found = {code: holds & varies for code, holds in found.items() if code in tests}
    is_mostly_constant = (kinds == "spike") | ((kinds != "continuous") & (squares < 0.1))
    is_uneven = np.logical_or.reduce([events < _FEWEST_EVENTS, *found.values()])
    is_rare = is_mostly_constant & is_uneven & (varies | is_indicator) & (pairs > 1)
    # An indicator that moves by a point of probability is more than a rare event.
    is_minor = is_rare & ~(is_indicator & (mcse > 0.01))
    codes = dict.fromkeys(np.flatnonzero(is_rare).tolist(), "rare_event")
    for code, holds in reversed(found.items()):
        codes |= dict.fromkeys(np.flatnonzero(holds & ~is_minor).tolist(), code)

    is_heavy = _has_heavy_tail(tails, events) & ~is_rare & (pairs > 1)
    codes |= dict.fromkeys(np.flatnonzero(is_heavy).tolist(), "heavy_tail")

    # Room for three more events makes Student's interval reach the exact Poisson one, at any count.
    # An event that was never seen would weigh as much as a draw of the less well known statistics.
    known = draws[varies & ~is_rare & (draws > 0)]
    draw = 1 / max(pairs, np.quantile(known, 0.25) if len(known) else 0)
    room = 3 * is_rare * np.maximum(mcse / np.sqrt(np.maximum(events, 1)), draw * is_indicator)
    sides = (
        np.column_stack([statistics.centre != 0, statistics.centre != 1]) | ~is_indicator[:, None]
    )
    room = np.where(is_heavy, np.nan, np.nan_to_num(room))  # It has no interval.
    return Marks(dict(sorted(codes.items())), room[:, None] * sides * [-1, 1])


def _has_heavy_tail(tails: Average, events: Floats) -> np.typing.NDArray[np.bool_]:
    """In a Pareto tail the log excess e is exponential, and E e² / 2 E e is its mean k."""
    (first, second), (error, _) = np.split(tails.mean, 2), np.split(tails.mcse, 2)
    is_seen = first > math.sqrt(_FEWEST_IN_A_TAIL) * error
    has_ended = (events >= _ENDED_TAIL) & (events * error**2 >= _ENDED_SHARE * first**2)
    return np.asarray(is_seen & ~has_ended & (second > 2 * _HEAVIEST_TAIL * first))


def _has_dominant_pair(sums: RunningSums, count: int) -> np.typing.NDArray[np.bool_]:
    pairs, pooled = sums.moments.pairs, sums.moments.pooled[:count]
    largest = np.maximum(sums.highest - pooled, pooled - sums.lowest) ** 2
    shares = largest / sums.moments.deviations[:count]
    # This bounds the chance that normal values would show so large a share anywhere.
    rest = np.maximum(1 - shares * pairs / max(pairs - 1, 1), 0)
    return np.asarray((shares > 0.6) & (pairs * count * rest ** (pairs / 2 - 1) < _FALSE_ALARMS))


def _is_skewed(sums: RunningSums, count: int) -> np.typing.NDArray[np.bool_]:
    """Σ e³ / (Σ e²)^1.5, over the pairs' deviations e, is the skewness of their mean."""
    from scipy.special import ndtri

    n = max(sums.moments.pairs, 8)
    # D'Agostino's transformation of a normal sample's skewness, solved for the critical value.
    kurtosis = (
        3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    )
    w2 = math.sqrt(2 * kurtosis - 2) - 1
    z = -float(ndtri(_FALSE_ALARMS / (2 * count)))
    critical = math.sinh(z * math.sqrt(math.log(w2) / 2)) * math.sqrt(2 / (w2 - 1))
    critical *= math.sqrt(6 * (n - 2) / ((n + 1) * (n + 3) * n))
    skewness = sums.cubes / sums.moments.deviations[:count] ** 1.5
    return np.asarray(np.abs(skewness) > max(critical, _LARGEST_SKEWNESS))


def _limit(pairs: int, count: int) -> float:
    """The two estimates share their sweeps, so they differ by less than the error of one."""
    from scipy.special import stdtrit

    return -float(stdtrit(pairs - 1, 10 * _FALSE_ALARMS / (2 * count)))
