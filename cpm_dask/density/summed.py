"""A density with its latents summed out, where they are independent given the rest θ.

For each θ, every latent is drawn from its own conditional law r, which a walk through its values
gives. Then γ(θ, k) / r(k) is the marginal density of θ. Where they are not independent after all,
it is still unbiased for that, as in a pseudo-marginal method (Andrieu and Roberts, 2009).
The last digits of θ are the random numbers, so the statistics see the same k as the weight did.

In x the latents keep fixed values, from which each walk starts.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from cpm_dask.budget import RowFunction
from cpm_dask.density.derived import Derived
from cpm_dask.density.log_density import LogDensity
from cpm_dask.numerics.arrays import Floats, Integers, Mask
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.compiled_random import Stream, streams_of, uniform
from cpm_dask.numerics.compiler import compiled

#: A range of up to so many values is taken whole. In a longer one, a walk takes so many single
#: steps, and then strides that grow, with one value from each to stand for it.
_SINGLE_STEPS, _GROWTH, _MOST_STEPS = 48, 1.15, 280
#: A walk ends this far below its highest log density: what is left out is rounding, 1e-13.
_DEPTH = 30.0
_BLOCK_VALUES = 2**16


class Sum(NamedTuple):
    """The latents: their columns in a plain point and in x, and their fixed values."""

    columns: Integers
    places: Integers
    values: Floats
    #: It adds up the factors that belong to each, if they are known.
    owners: sparse.csr_array | None


class Summed(Derived):
    """Its points lack the latents."""

    def __init__(self, plain: LogDensity, latents: Sum) -> None:
        super().__init__(plain)
        self.latents, self._full = latents, plain.size + len(plain.bounds)
        self._kept = np.setdiff1d(np.arange(self._full), latents.columns)
        self._ranges = plain.bounds[latents.columns - plain.size]
        self.bounds = plain.bounds[self._kept[plain.size :] - plain.size]
        self.layout = [
            part._replace(columns=np.searchsorted(self._kept, part.columns))
            for part in plain.layout
            if np.isin(part.columns, self._kept).all()
        ]
        self.has_gradient = self.has_cheap_gradient = self.has_factors = self.has_own_prior = False
        #: The plain rows that have been evaluated.
        self.calls = 0

    @property
    def remote_likelihood(self) -> RowFunction:
        return partial(_remote_sum, self.latents)

    def points(self, x: Floats) -> Floats:
        return self.inner.points(x)[:, self._kept]

    def values(self, points: Floats) -> tuple[Floats, Floats]:
        full = np.empty((len(points), self._full))
        full[:, self._kept], full[:, self.latents.columns] = points, self.latents.values
        return self.inner.values(full)

    def sample(self, rng: Generator, count: int) -> Floats:
        return self.with_latents(self.inner.sample(rng, count), self.latents.values)

    def compute_likelihood(self, x: Floats) -> Floats:
        full, log_chances = self.drawn(x)
        values = self.log_joint(full) - log_chances - self.log_prior(x)
        return np.where(values < np.inf, values, -np.inf)

    def statistics(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.inner.statistics(self.drawn(x)[0])

    def with_latents(self, x: Floats, k: Floats) -> Floats:
        """A copy of x."""
        x = x.copy()
        x[:, self.latents.places] = k
        return x

    def log_joint(self, x: Floats) -> Floats:
        """log γ, with the latents that x has."""
        self.calls += len(x)
        values = self.inner.log_prior(x)
        if (is_possible := values > -np.inf).all():
            return values + self.inner.compute_likelihood(x)
        if is_possible.any():
            values[is_possible] += self.inner.compute_likelihood(x[is_possible])
        return np.fmax(values, -np.inf)

    def levels(self, x: Floats, k: Floats, wanted: Mask) -> Floats:
        """By row and latent: log γ with that latent alone at k, less a term free of k."""
        levels, (_, places, fixed, owners) = np.full(wanted.shape, -np.inf), self.latents
        if owners is not None:
            rows = np.flatnonzero(wanted.any(axis=1))
            self.calls += len(rows)
            changed = self.with_latents(x[rows], np.where(wanted, k, fixed)[rows])
            levels[rows] = (owners @ self.inner.factors(changed).T).T
            return levels
        k, block = np.broadcast_to(k, wanted.shape), max(8 * _BLOCK_VALUES // x.shape[1], 1)
        if (is_fixed := wanted & (k == fixed)).any():
            levels = np.where(is_fixed, self.log_joint(x)[:, None], levels)
        changes = np.argwhere(wanted & ~is_fixed)
        for start in range(0, len(changes), block):
            rows, members = changes[start : start + block].T
            changed = x[rows]
            changed[np.arange(len(rows)), places[members]] = k[rows, members]
            levels[rows, members] = self.log_joint(changed)
        return levels

    def drawn(self, x: Floats) -> tuple[Floats, Floats]:
        """x with a draw of the latents, and log r of that draw."""
        blocks = np.array_split(x, len(x) * len(self.latents.values) // _BLOCK_VALUES + 1)
        k, log_chances = map(np.concatenate, zip(*map(self._walk, blocks), strict=True))
        return self.with_latents(x, k), log_chances

    def _walk(self, x: Floats) -> tuple[Floats, Floats]:
        fixed, (low, high), streams = self.latents.values, self._ranges.T, streams_of(x)
        spans, shape = high - low + 1, (len(x), len(fixed))
        is_short = spans <= _SINGLE_STEPS
        # The highest level, the mass in units of that, the chosen value and its level.
        state = np.array([np.full(shape, each) for each in (-np.inf, 0.0, fixed, -np.inf)])
        for sign in (1, -1):
            going, distance = np.tile(~is_short | (sign > 0), (len(x), 1)), float(sign < 0)
            for step in range(_MOST_STEPS):
                poll()
                stride = math.floor(_GROWTH ** max(step - _SINGLE_STEPS, 0))
                k = fixed + sign * (distance + np.floor(stride * _uniforms(streams)))[:, None]
                if is_short.any():
                    k = np.where(is_short, low + (fixed - low + step) % spans, k)
                going &= np.where(is_short, step < spans, (low <= k) & (k <= high))
                if not going.any():
                    break
                levels = np.ascontiguousarray(self.levels(x, k, going))
                may_seek = is_short | (step < _SINGLE_STEPS)
                _take(streams, state, going, may_seek, is_short, k, levels, stride)
                distance += stride
        top, mass, k, level = state
        return k, (level - top - np.log(mass)).sum(axis=1)


@compiled
def _uniforms(streams: Stream) -> Floats:
    return np.array([uniform(stream) for stream in streams])


@compiled
def _take(
    streams: Stream, state: Floats, going: Mask, may_seek: Mask, is_short: Mask, k: Floats,
    levels: Floats, stride: int,
) -> None:  # fmt: skip
    """Add these values to the mass, choose each by its share of that, and see which walks go on."""
    for row in range(len(k)):
        stream = streams[row]
        for member in range(k.shape[1]):
            if not going[row, member]:
                continue
            level, top = levels[row, member], state[0, row, member]
            if not abs(level) < np.inf:
                going[row, member] = is_short[member] or (may_seek[member] and top == -np.inf)
                continue
            mass, own = state[1, row, member], float(stride)
            if level > top:
                mass, top = mass * math.exp(top - level), level
            else:
                own *= math.exp(level - top)
            state[0, row, member], state[1, row, member] = top, mass + own
            if uniform(stream) * (mass + own) < own:
                state[2, row, member], state[3, row, member] = k[row, member], level
            going[row, member] = is_short[member] or level > top - _DEPTH


def _remote_sum(latents: Sum, model: Any, x: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return Summed(model.density, latents).compute_likelihood(x)
