"""The search for modes, also for those that tempering misses.

Tempering loses a mode that is narrow, because few particles are near it while it is still shallow.
So climb from draws of the prior: some at random, the most likely, and those that are far more
likely than a quadratic through the rest predicts. Climb also from the peaks along each coordinate,
and with each value of a discrete parameter held, for it may stand for a model of its own.
The rounds double for as long as they find new modes.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpm_dask.adaptation.modes.climber import MOST_MODES, Climber, weighty
from cpm_dask.adaptation.modes.laplace import Mode
from cpm_dask.adaptation.modes.latents import Latents
from cpm_dask.adaptation.modes.lines import Turns, scan_lines
from cpm_dask.adaptation.modes.optimiser import Summits
from cpm_dask.adaptation.modes.scan import Scan
from cpm_dask.adaptation.modes.surprise import most_surprising
from cpm_dask.adaptation.rounds.polynomial import EXACT
from cpm_dask.adaptation.rounds.surrogate import SURROGATE_CALLS, fit_everywhere
from cpm_dask.budget import Budget, accounting
from cpm_dask.density.layout import names_of
from cpm_dask.density.log_density import LogDensity
from cpm_dask.errors import quoted
from cpm_dask.numerics.arrays import Floats
from cpm_dask.thresholds import THRESHOLDS

_FEWEST_STARTS, _MOST_STARTS = 8, 256
#: With more modes than this, random starts do as well as surprising ones.
_FEW_MODES, _MOST_SURPRISING = 8, 1024
_QUEUED = 2**14


class Search(NamedTuple):
    """The modes, with the heaviest first; and the doubt, as (code, message), if more may exist."""

    modes: list[Mode]
    doubt: tuple[str, str] | None = None


class Starts:
    """The draws of a scan, in three queues."""

    def __init__(self, climber: Climber, scan: Scan) -> None:
        size, is_small = climber.density.size, climber.is_small
        count = climber.budget.affordable(0.15 if is_small else 0.05) // climber.calls
        most = _MOST_STARTS if is_small else max(4, 2048 // size)
        self._count = int(np.clip(count, _FEWEST_STARTS if is_small else 2, most))
        x, values = scan.possible()
        self._first = x[:_QUEUED], values[:_QUEUED]
        self._queues = [x[:_QUEUED], scan.most_likely(_QUEUED), x[most_surprising(x, values)]]
        #: The random ones so far.
        self.taken = 0

    def next(self, surprising: int = 0) -> Floats:
        """Values x: as many as all before, and at least so many surprising ones."""
        count, chosen = max(self._count, 4 * self.taken // 3), []
        sizes = [count - count // 4, math.ceil(count / 8), max(count // 4, surprising, 1)]
        for number, size in enumerate(sizes):
            first, self._queues[number] = np.split(self._queues[number], [size])
            chosen.append(first)
        self.taken += sizes[0]
        return np.unique(np.concatenate(chosen), axis=0)

    def of_each_value(self, density: LogDensity) -> Floats:
        """Points: the most likely with each value of each discrete parameter, the rarest first."""
        x, values = self._first
        points = density.points(density.in_order(x[np.argsort(-values)]))
        found = [np.unique(k, True, return_counts=True)[1:] for k in points[:, density.size :].T]
        rows, counts = np.hstack(found)
        return np.asarray(points[list(dict.fromkeys(rows[np.argsort(counts)]))[: self._count // 2]])


def first_summits(climber: Climber, scan: Scan, starts: Starts) -> Summits:
    """Where a polynomial explains the whole scan exactly, its summits are climbed for free."""
    density, points = climber.density, climber.density.points(starts.next())
    if density.archive is not None and (scan.log_likelihood > -np.inf).all():
        surrogate = fit_everywhere(density, scan.x, scan.log_likelihood)
        if surrogate is not None and surrogate.polynomial.error <= EXACT:
            with accounting(allowance := Budget.local(SURROGATE_CALLS)):
                cheap = surrogate.in_place_of(density)
                free = Climber(climber.rng, cheap, scan.prior, allowance, Latents(cheap))
                modes = free.modes(free.summits(points), [])
            points = np.array([mode.point for mode in modes]) if modes else points
    return climber.summits(np.vstack([hinted(density), points]))


def hinted(density: LogDensity) -> Floats:
    """The points of the user's starts."""
    return density.points(np.reshape(density.hints, (-1, density.width)))


def search(
    climber: Climber, scan: Scan, starts: Starts, summits: Summits, tempered: Floats | None = None
) -> Search:
    """Go on from the first summits. A mode that holds one of the `tempered` points is no news."""
    density, budget = climber.density, climber.budget
    modes, scanned, is_resolved = weighty(climber.modes(summits, [])), list[Mode](), True
    if climber.latents.groups and climber.is_small and density.size:
        held = replace(climber, latents=Latents(density)).summits(starts.of_each_value(density))
        modes = weighty(modes + climber.modes(climber.summits(held.points, held.widths), modes))
    found = modes[1:]
    while True:
        if len(waiting := [m for m in modes if not any(m is s for s in scanned)]):
            scanned.append(waiting[0])
            turns = _lines_through(climber, scan, waiting[0])
            widths = np.tile(waiting[0].widths, (len(turns.points), 1))
            further = climber.modes(climber.summits(turns.points, widths), modes)
            modes, found, is_resolved = weighty(modes + further), found + further, turns.is_resolved
        news = _that_matter(found, modes)
        unseen = _that_matter([mode for mode in news if not mode.holds(tempered)], modes)
        is_thorough = not climber.is_small or starts.taken >= _starts_for(modes, tempered)
        is_settled = is_resolved and is_thorough and not unseen
        is_spent = budget.used > THRESHOLDS.search_share and starts.taken > 8 * _FEWEST_STARTS
        is_spent |= budget.used > THRESHOLDS.search_share and not climber.is_small
        is_full = len(modes) >= MOST_MODES
        if is_settled and (not news or is_full or budget.used > 0.5):
            return Search(modes[:MOST_MODES])
        # The slopes of a second mode are surprising too, and hide a third among them.
        is_few = len(scanned) == 1 and len(modes) <= _FEW_MODES and climber.is_small
        surprising = min(budget.affordable(0.5) // climber.calls, _MOST_SURPRISING) * is_few
        if is_full or is_spent or not is_resolved or not len(x := starts.next(surprising)):
            return Search(modes[:MOST_MODES], _doubt(climber, modes, is_full))
        found = climber.modes(climber.summits(density.points(density.in_order(x))), modes)
        modes = weighty(modes + found)


def _lines_through(climber: Climber, scan: Scan, mode: Mode) -> Turns:
    density, budget = climber.density, climber.budget
    most = budget.affordable(0.02 if budget.has_few_calls or not climber.is_small else 0.5)
    draws, floor = density.points(scan.x[:4096]), density.prior(mode.point[None])[1]
    return scan_lines(density, mode.point, draws, climber.prior.floor(floor)[0], budget, most)


def _that_matter(some: list[Mode], modes: list[Mode]) -> list[Mode]:
    """These modes, if they hold more than a negligible share of the mass of all; else none."""
    own, total = (np.logaddexp.reduce([m.log_mass for m in each]) for each in (some, modes))
    return some if own > total + math.log(THRESHOLDS.negligible_mass) else []


def _starts_for(modes: list[Mode], tempered: Floats | None) -> float:
    """The random starts that miss none of so many basins, 399 times in 400, if no basin has under
    two thirds of the average size."""
    count = sum(bool(_that_matter([m], modes)) and not m.holds(tempered) for m in modes)
    return 1.5 * count * math.log(400 * count) if count > 2 else 0


def _doubt(climber: Climber, modes: list[Mode], is_full: bool) -> tuple[str, str]:
    """It names the parameters in which the modes lie furthest apart."""
    spreads = np.array([mode.point for mode in modes]).std(axis=0)
    spreads[: climber.density.size] /= np.median([mode.widths for mode in modes], axis=0)
    names = quoted(names_of(climber.density.layout, np.flatnonzero(spreads >= spreads.max() / 2)))
    if is_full:
        cause = f"The posterior has over {MOST_MODES} modes in {names}, more than a run can hold"
        return "too_many_modes", f"{cause}, so some of its mass may be missing."
    cause = f"The search had to stop while it still found new modes in {names}"
    return "modes_unsettled", f"{cause}, so some may be missing."
