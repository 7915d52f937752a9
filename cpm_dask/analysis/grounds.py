"""The two grounds on which long runs are trusted. Either is enough.

"weights": the sweeps' weights are tame, and the runs stay where the sweeps put them. The starts are
then already right, and so is the evidence.

"runs": the runs forget their start. That is judged as for any MCMC: by nested R-hat, with each pair
as a superchain (Margossian and others, arXiv:2110.13017), and by the trend along the runs.

Divergences undo both, for they mark a region that the runs cannot enter.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpm_dask.analysis import advice
from cpm_dask.analysis.advice import Finding
from cpm_dask.analysis.lane_rule import Average
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.analysis.sampler_warnings import sampler_warnings
from cpm_dask.analysis.weights import WeightDiagnostics
from cpm_dask.numerics.arrays import Floats
from cpm_dask.smc.schedule import Schedule

GROUNDS = {
    "weights": "the importance weights are tame",
    "runs": "the long runs forget their start",
}
UNCORRECTED = (
    "No bridge within the budget could tame the weights, so some or all of the runs start from the "
    "warm-up's draws. Their bias is not removed exactly: it fades with the burn-in, as in any MCMC."
)
#: A run has forgotten its start if it is worth so many independent draws.
_FEWEST_DRAWS_A_RUN = 8.0
#: The chance, for each test, that sound runs fail it anywhere in the table.
_FALSE_ALARMS = 2e-3
#: The rate of divergences that an ordinary NUTS run would begin to notice.
_NOTICEABLE = 1 / 2000
#: The mass behind divergences can be thirty times their rate, and it moves a mean by its own size.
_DIVERGENCES_A_STANDARD_ERROR = 0.03


class Grounds(NamedTuple):
    """Those of `GROUNDS` that hold, and the warnings that stand."""

    holding: tuple[str, ...]
    warnings: list[Finding]
    #: Why the weights cannot vouch for the evidence, if they cannot.
    no_evidence: str | None = None
    #: The largest over the statistics.
    nested_r_hat: float = math.nan


def find_grounds(
    state: RunState, schedule: Schedule, sums: RunningSums, weights: dict[str, WeightDiagnostics],
    average: Average,
) -> Grounds:  # fmt: skip
    """For a run with a finished pair. Without long runs, all rests on the weights."""
    weak = list(sampler_warnings(state, schedule, sums, weights))
    if not schedule.runs:
        if weak:
            weak[0] = weak[0]._replace(cause=weak[0].cause + _least_sure(state, average))
        return Grounds(() if weak or schedule.method != "particle" else ("weights",), weak)
    from scipy.special import chdtri, stdtrit

    assert state.statistics is not None
    names, pairs = state.statistics.names, average.pairs
    count, freedom = len(names), max(pairs - 1, 1)
    offsets, squares, mcse = average.mean[:count], average.mean[count:], average.mcse[:count]
    limit = -float(stdtrit(freedom, _FALSE_ALARMS / (2 * count)))
    # Rounding in a value that the posterior fixes is no variation, and a rare event has its mark.
    is_judged = (mcse > 1e-12 * np.abs(state.statistics.centre)) & (
        squares > 3 * average.mcse[count:]
    )
    with np.errstate(all="ignore"):
        # The variance between the pairs' means, over that of the posterior.
        between = _judged(pairs * mcse**2 / np.maximum(squares - offsets**2, 0), is_judged)
        noise = np.sqrt(sums.trends.deviations / (pairs * (pairs - 1)))
        trends = _judged(np.abs(sums.trends.pooled) / noise, is_judged)
        errors = np.sqrt(mcse**2 + sums.weighted_variances)
        drifts = _judged(np.abs(sums.weighted_means - offsets) / errors, is_judged)
    chance = float(chdtri(freedom, _FALSE_ALARMS / count)) / freedom
    slow = between * schedule.runs * _FEWEST_DRAWS_A_RUN / chance
    failures = np.maximum(slow, trends / limit)
    has_forgotten, worst = failures.max() <= 1, names[int(failures.argmax())]

    reason = None
    if not schedule.is_corrected or sums.totals["gave_up"]:
        reason = "no bridge within the budget could tame the weights"
    elif weak:
        reason = f"the weights are not tame enough to vouch for it ({weak[0].code})"
    elif drifts.max() > limit:
        reason = f'the runs moved "{names[int(drifts.argmax())]}" from where the weights put it'
    elif schedule.needs_mixing and not has_forgotten:
        reason = "the reference fits poorly, and the runs are too slow to show what it misses"
    found = list(_divergences(state, schedule, sums, pairs / max(between.max(), 1e-300)))
    if found and not reason:
        reason = "the runs diverge, where the weights may miss some mass too"
    holding = ("weights",) * (not reason) + ("runs",) * bool(has_forgotten and not found)
    r_hat = math.sqrt(1 + between.max() / max(1 - between.max(), 1e-3))
    if reason and not has_forgotten:
        message = (
            f'The runs do not forget their start in "{worst}" (the largest nested R-hat is '
            f"{r_hat:.3f}), and the weights cannot vouch for that start."
        )
        found.append(Finding("runs_not_mixed", message, advice.longer_runs(state, failures.max())))
    return Grounds(holding, found, reason and f"{reason}.", r_hat)


def _least_sure(state: RunState, average: Average) -> str:
    """A sentence that names the statistic with the fewest effective draws, if there is one."""
    assert state.statistics is not None
    (offsets, squares), (mcse, _) = np.split(average.mean, 2), np.split(average.mcse, 2)
    with np.errstate(all="ignore"):
        shares = _judged(mcse**2 / (squares - offsets**2), squares - offsets**2 > 1e-12 * squares)
    return f' It shows most in "{state.statistics.names[shares.argmax()]}".' * bool(shares.any())


def _judged(values: Floats, is_judged: np.typing.NDArray[np.bool_]) -> Floats:
    return np.where(is_judged, np.nan_to_num(values, posinf=1e6), 0.0)


def _divergences(
    state: RunState, schedule: Schedule, sums: RunningSums, effective: float
) -> Iterator[Finding]:
    assert state.statistics is not None
    total, blocks = sums.totals["divergences"], schedule.length - schedule.burn_in + 1
    transitions = sums.moments.pairs * blocks * schedule.moves_per_step
    rate = (total - 1) / transitions  # One alone may be chance.
    if rate > min(_NOTICEABLE, _DIVERGENCES_A_STANDARD_ERROR / math.sqrt(effective)):
        column, (_, value) = max(sums.divergent.items(), key=lambda entry: entry[1][0])
        name = state.statistics.drawn.names[column]
        yield Finding(
            "divergences",
            f'{total:,.0f} of {transitions:,} transitions diverged, mostly where "{name}" is near '
            f"{value:.3g}. The runs cannot enter that region, so the estimates may lack its mass.",
            "Reparameterise that part of the model, as by writing a hierarchy non-centred.",
        )
