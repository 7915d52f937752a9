"""Fitting one component: its discrete laws, its warps, its linear map and its heavy share."""

from typing import NamedTuple

import numpy as np

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.rows import squared_norms
from cpm_dask.reference.discrete import fit_counts
from cpm_dask.reference.fitting.maximum_likelihood import fit_conditional, regress
from cpm_dask.reference.fitting.score_matching import match_conditional, match_on_parents
from cpm_dask.reference.fitting.tails import fit_tails
from cpm_dask.reference.linear import LARGEST_DENSE, fit_linear
from cpm_dask.reference.mixture import Component
from cpm_dask.reference.warps import Conditional, Warp, parents_of
from cpm_dask.thresholds import THRESHOLDS

_HEAVY_SHARES = (THRESHOLDS.defensive_share, 0.15, 0.4, 0.7, 0.95)
_MOST_LAYERS = 3
_WARP_VALUES = 2**18
_FEWEST_FOR_WARPS = 48


class Sample(NamedTuple):
    """Equally weighted points, in random order."""

    points: Floats
    #: The number of independent points that they are worth.
    effective: float
    #: The bounds of each discrete parameter, in rows.
    bounds: Floats
    #: The target's gradient in z, at the first few points.
    scores: Floats | None = None

    @property
    def size(self) -> int:
        """d."""
        return int(self.points.shape[1]) - len(self.bounds)

    def part(self, rows: Integers) -> "Sample":
        """The sample of some rows, given in increasing order."""
        scores = None if self.scores is None else self.scores[rows[rows < len(self.scores)]]
        effective = self.effective * len(rows) / len(self.points)
        return Sample(self.points[rows], effective, self.bounds, scores)


def fit_component(sample: Sample, *, warped: bool = True) -> Component:
    """One component."""
    component = _fit(sample, warped)
    if sample.scores is None or not warped or sample.size > THRESHOLDS.few_dimensions:
        return component
    # Scores mislead where the target is not smooth. Half of the points judge between the two ways.
    count = len(sample.points)
    half, held_out = sample.part(np.arange(count // 2)), sample.points[count // 2 :]
    plain = _fit(half._replace(scores=None), warped)
    is_worse = plain.log_density(held_out).mean() > component.log_density(held_out).mean()
    is_worse &= sample.effective > 20 * sample.size  # Or else the halves are too alike to judge.
    return _fit(sample._replace(scores=None), warped) if is_worse else component


def fit_on_parents(
    z: Floats, parents: list[int], effective: float, scores: Floats | None = None
) -> Component:
    """One component, whose parents are known. `scores` are the gradients at the first points."""
    if scores is not None and np.isfinite(scores).all():
        warps = _with_parents(match_on_parents(z, scores, effective, parents), z, effective)
        y, scores = unwarped(warps, z, scores)
        return Component(fit_linear(y, effective, scores, parents), tuple(warps))
    warps = [regress(z, parents, effective, iterations=4)[0]]
    y = warps[0].inverse(z)[0]
    if (tails := fit_tails(y, effective, parents)) is not None:
        warps, y = [*warps, tails], tails.inverse(y)[0]
    return Component(fit_linear(y, effective), tuple(warps))


def _fit(sample: Sample, warped: bool) -> Component:
    poll()
    size, effective, scores = sample.size, max(sample.effective, 1.0), sample.scores
    if scores is not None and (len(scores) < size + 8 or not np.isfinite(scores).all()):
        scores = None
    z, k, shifts = sample.points[:, :size], sample.points[:, size:], None
    if len(sample.bounds):
        centred = k - k.mean(axis=0)
        ridge = np.diag(np.square(centred).sum(axis=0) * len(sample.bounds) / effective + 1e-9)
        shifts = np.linalg.solve(centred.T @ centred + ridge, centred.T @ (z - z.mean(axis=0)))
        z = z - k @ shifts
    warps: list[Warp] = []
    if warped and 0 < size <= LARGEST_DENSE and effective >= _FEWEST_FOR_WARPS:
        few = z[: max(_WARP_VALUES // size, 2048, 0 if scores is None else len(scores))]
        if scores is None:
            warps = fit_warps(few, min(effective, len(few)))
        else:
            warps = _match_warps(few, scores, min(effective, len(few)))
    z, scores = unwarped(warps, z, scores)
    counts = fit_counts(k, effective, sample.bounds)
    linear = fit_linear(z, effective, scores, parents_of(warps))
    component = Component(linear, tuple(warps), counts=counts, shifts=shifts)
    squares = squared_norms(component.linear.inverse(z[:2048]))
    return max(
        (component._replace(heavy_share=share) for share in _HEAVY_SHARES),
        key=lambda candidate: float(np.logaddexp(*candidate.log_white(squares)).mean()),
    )


def unwarped(warps: list[Warp], z: Floats, scores: Floats | None) -> tuple[Floats, Floats | None]:
    """The points and their scores, in the coordinates that the linear map must fit."""
    for warp in warps:
        z = warp.inverse(z)[0]
        scores = None if scores is None else warp.linearised(z[: len(scores)])[2](scores)
    return z, scores


def fit_warps(z: Floats, effective: float, parents: list[int] | None = None) -> list[Warp]:
    """Layers of a conditional warp and then tails, the one nearest to z first."""
    warps: list[Warp] = []
    for layer in range(_MOST_LAYERS):
        conditional = fit_conditional(z, effective) if z.shape[1] > 1 else None
        if conditional is not None:
            warps.append(conditional)
            z = conditional.inverse(z)[0]
        elif layer > 0:
            break
        own = [] if conditional is None else conditional.basis.parents.tolist()
        if (tails := fit_tails(z, effective, [] if layer else parents or own)) is not None:
            warps.append(tails)
            z = tails.inverse(z)[0]
        elif conditional is None:
            break
    return warps


def _match_warps(z: Floats, scores: Floats, effective: float) -> list[Warp]:
    """A conditional warp from the scores, or else tails alone."""
    conditional = match_conditional(z, scores, effective)
    if conditional is None:
        tails = fit_tails(z, effective, [])
        return [] if tails is None else [tails]
    return _with_parents(conditional, z, effective)


def _with_parents(conditional: Conditional, z: Floats, effective: float) -> list[Warp]:
    """The warp, and then those of its few parents, which are fitted to the points."""
    parents = conditional.basis.parents
    inner = fit_warps(z[:, parents], effective, list(range(len(parents))))
    return [conditional, *(warp.within(parents, z.shape[1]) for warp in inner)]
