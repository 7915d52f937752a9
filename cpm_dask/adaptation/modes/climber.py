"""From starts to summits, and from summits to distinct modes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.modes.laplace import Mode, calls_for_hessian, find_mode
from cpm_dask.adaptation.modes.latents import Latents
from cpm_dask.adaptation.modes.optimiser import PriorRange, Summits, climb
from cpm_dask.budget import Budget
from cpm_dask.density.log_density import LogDensity
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.thresholds import THRESHOLDS

MOST_MODES = 128
#: A mode with exp(−this) of the heaviest one's mass is left to the reference's tails.
_NEGLIGIBLE = 25.0
#: Its eigenvectors take seconds from here on, and a warm-up needs none.
_LARGEST_HESSIAN = 1200
#: Where to look for a valley, on the way from a summit to a known mode.
_WAYPOINTS = np.array([0.01, 0.1, 0.3, 0.55, 0.8])
#: The turns of random sweeps, and then of greedy ones, between short climbs.
_WANDERS, _SETTLES = 10, 3
_MOST_AT_ONCE = 1024


@dataclass(frozen=True)
class Climber:
    """What every climb needs."""

    rng: Generator
    density: LogDensity
    prior: PriorRange
    budget: Budget
    latents: Latents

    @property
    def is_small(self) -> bool:
        """With few dimensions the search is short. Cutting it off would lose a mode, and no later
        check could tell; so it goes on, even if the run then has no estimate by its deadline."""
        return self.density.size <= THRESHOLDS.few_dimensions

    @property
    def can_find_modes(self) -> bool:
        """Whether a Hessian can be afforded."""
        calls = 3 * calls_for_hessian(self.density)
        is_affordable = self.density.size <= _LARGEST_HESSIAN and calls <= self.budget.affordable(1)
        return self.is_small or is_affordable

    @property
    def calls(self) -> int:
        """About those of one start."""
        each = 6 if self.density.has_cheap_gradient else 2 * self.density.size + 4
        return 30 * each + (_WANDERS + 5 * _SETTLES) * self.latents.calls

    def _is_spent(self, began: float, part: float) -> bool:
        share = 0.4 if self.budget.has_few_calls else 0.16
        return not self.is_small and self.budget.used > began + part * share

    def summits(self, starts: Floats, widths: Floats | None = None) -> Summits:
        """Climb. Of very many starts, the best quarter go on after every few steps."""
        density, budget, began = self.density, self.budget, self.budget.used

        def ascend(points: Floats, widths: Floats | None, iterations: int) -> Summits:
            return climb(
                density, points, self.prior, iterations, lambda: self._is_spent(began, 0.65), widths
            )

        if not len(starts):
            return ascend(starts, widths, 0)
        while len(starts) > _MOST_AT_ONCE:
            reached = ascend(starts, widths, 3)
            rows = np.argsort(-reached.values)[: max(len(starts) // 16, _MOST_AT_ONCE // 4)]
            starts, widths = reached.points[rows], reached.widths[rows]
        for turn in range(_WANDERS + _SETTLES if self.latents.groups else 0):
            starts = starts.copy()
            if turn < _WANDERS:
                self.latents.wander(self.rng, starts, max(1 - 1.5 * turn / _WANDERS, 0))
            else:
                self.latents.settle(starts)
            starts, _, widths, _ = ascend(starts, widths, 3)
        iterations = min(15 + density.size, 60) if budget.has_few_calls else 60
        return ascend(starts, widths, 200 if density.has_cheap_gradient else iterations)

    def modes(self, summits: Summits, known: list[Mode]) -> list[Mode]:
        """The modes that these summits lie near, other than the known ones."""
        density, budget, size, began = (
            self.density,
            self.budget,
            self.density.size,
            self.budget.used,
        )
        masses, modes, failures = summits.log_masses, list(known), 0
        waiting = np.argsort(-masses)[: np.isfinite(masses).sum() * self.can_find_modes]
        most_failures = 1 if not self.is_small else 2 if budget.has_few_calls else 3

        def not_on(mode: Mode) -> Integers:
            heaviest = max(other.value + other.linear.log_volume for other in modes)
            rows = waiting[masses[waiting] > heaviest - _NEGLIGIBLE - 4 * size]
            return self._beyond_a_valley(summits, rows, mode)

        for other in known:
            waiting = not_on(other)
        while len(waiting) and len(modes) < len(known) + MOST_MODES and failures < most_failures:
            first, waiting = waiting[0], waiting[1:]
            if modes and self._is_spent(began, 1.35):
                break
            if modes and budget.has_few_calls and not summits.is_level[first]:
                continue
            point, value, widths = (field[first] for field in summits[:3])
            floor = float(self.prior.floor(density.prior(point[None])[1])[0])
            is_spent = partial(self._is_spent, began, 1.85 if modes else 0.85)
            mode = find_mode(density, point, value, widths, floor, is_spent)
            if mode is None or any(_is_same(mode, other) for other in modes):
                failures += 1
                continue
            if self.latents.groups:
                mode = Mode(
                    mode.linear, mode.value, mode.discrete, *self.latents.law_at(mode.point)
                )
            modes.append(mode)
            waiting, failures = not_on(mode), 0
        return [mode for mode in weighty(modes) if not any(mode is other for other in known)]

    def _beyond_a_valley(self, summits: Summits, rows: Integers, mode: Mode) -> Integers:
        """Those of the summits that do not simply lie on this mode's slope."""
        size, points, values = self.density.size, summits.points[rows], summits.values[rows]
        changes = (points[:, size:] != mode.discrete).sum(axis=1)
        # A path through whole numbers is rough.
        depths = 0.1 + np.sqrt(changes)
        is_kept = values > mode.value + 1 + depths
        is_far = np.square(mode.linear.inverse(points[:, :size])).sum(axis=1) + 2 * changes > 1
        if len(far := np.flatnonzero(is_far & ~is_kept)):
            lowest = self._along_the_way(points[far], mode).min(axis=0)
            is_kept[far] = lowest < np.minimum(values[far], mode.value) - depths[far]
        return np.asarray(rows[is_kept])

    def _along_the_way(self, points: Floats, mode: Mode) -> Floats:
        """log γ at each waypoint, with discrete values that suit it."""
        density, size = self.density, self.density.size
        between = np.vstack(points + _WAYPOINTS[:, None, None] * (mode.point - points))
        floor = np.tile(self.prior.floor(density.prior(points)[1]), len(_WAYPOINTS))
        if not self.latents.groups:
            return density.log_density(between, floor).reshape(len(_WAYPOINTS), -1)
        options = np.tile(between, (3, 1, 1))
        options[0, :, size:] = np.round(between[:, size:])
        options[1, :, size:] = np.tile(points[:, size:], (len(_WAYPOINTS), 1))
        options[2, :, size:] = mode.discrete
        values = np.array([density.log_density(option, floor) for option in options])
        between, values = options[values.argmax(axis=0), np.arange(len(floor))], values.max(axis=0)
        if (is_possible := values > -np.inf).any():
            values[is_possible] = self.latents.settle(between[is_possible])
        return np.asarray(values.reshape(len(_WAYPOINTS), -1))


def weighty(modes: list[Mode]) -> list[Mode]:
    """The heaviest first, and without those of negligible mass."""
    modes = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def _is_same(mode: Mode, other: Mode) -> bool:
    return np.array_equal(mode.discrete, other.discrete) and all(
        np.square(first.linear.inverse(second.linear.centre[None])).sum() < 2
        for first, second in [(mode, other), (other, mode)]
    )
