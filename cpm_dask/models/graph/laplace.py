"""Importance sampling of the G-Wishart posterior on one graph, from Laplace's approximation.

The free entries of K have the log density f = (ν/2 − 1) log|K| − ½ tr KB. Write them as c + Rx,
so that x is nearly N(0, I) and f = −½|x|² + r(x). The remainder r is mostly cubic, and in hundreds
of dimensions it would spoil the weights. So x gets a momentum v and follows Hamilton's equations
to (x', v'), while r is switched on. That flow keeps volume, so the weight

    exp(f(x') − ½|v'|²) |R| / (N(x; 0, I) exp(−½|v|²))

is exact whatever the step size. Over one period, the first-order effect of r on it cancels.
"""

import math

import numpy as np
from numpy.random import Generator
from scipy import linalg
from scipy.spatial.distance import squareform

from cpm_dask.models.graph.gibbs import Wishart
from cpm_dask.numerics import cancellation
from cpm_dask.numerics.arrays import Floats, Mask

_MOST_NEWTON_STEPS = 200


class Laplace:
    """A proposal for K on the graph with these edges. A known `centre` spares the search for it."""

    def __init__(self, law: Wishart, edges: Mask, centre: Floats | None = None) -> None:
        self._law, count = law, len(law.rate)
        first, second = np.triu_indices(count)
        #: Which entries of the upper triangle are free.
        self._is_free = first == second
        self._is_free[first != second] = edges
        self._first, self._second = first[self._is_free], second[self._is_free]
        self._copies = np.where(self._first == self._second, 1.0, 2.0)
        # With these degrees of freedom the mode has the mean's tr KB, which is pν + 2|E|.
        self._degrees = law.degrees + 2 * edges.sum() / count
        # With few rows for a node's degree, K comes near to singular. A coarse flow is unstable
        # there, and would leave that tail to weights too rare to be seen.
        degree = int(squareform(edges).sum(axis=0).max())
        self._kicks = 12 + int(200 * (degree + 10) / law.degrees)
        self.centre = self._find_centre() if centre is None else centre
        factor = self._hessian_factor(self._covariance(self.centre))
        self._inverse_factor = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)

    def draw(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """Upper triangles of K, and log weights whose exponentials have the mean I_G(ν, B)."""
        x, v = rng.standard_normal((2, count, len(self.centre)))
        log_weights = (x**2 + v**2 + math.log(2 * math.pi)).sum(axis=1) / 2
        log_weights += np.log(np.diag(self._inverse_factor)).sum()
        angle = 2 * math.pi / self._kicks
        cos, sin = math.cos(angle), math.sin(angle)
        for kick in range(1, self._kicks + 1):
            cancellation.poll()
            x, v = cos * x + sin * v, cos * v - sin * x
            entries = self.centre + x @ self._inverse_factor
            slope = self._slope(self._covariance(entries), self._law.degrees - 2)
            share = kick / self._kicks if kick < self._kicks else 0.5
            v += share * angle * (slope @ self._inverse_factor.T + x)
        log_weights += self._log_density(entries) - (v**2).sum(axis=1) / 2
        entries[log_weights == -np.inf] = self.centre  # Even a draw of no weight must be movable.
        triangles = np.zeros((count, len(self._is_free)))
        triangles[:, self._is_free] = entries
        return triangles, log_weights

    def _find_centre(self) -> Floats:
        """Newton's method, damped so that K stays positive definite."""
        entries = np.diag(self._degrees / np.diag(self._law.rate))[self._first, self._second]
        for _ in range(_MOST_NEWTON_STEPS):
            cancellation.poll()
            covariance = self._covariance(entries)
            slope = self._slope(covariance, self._degrees)
            step = linalg.cho_solve((self._hessian_factor(covariance), True), slope)
            if (decrement := slope @ step) < 1e-4:
                break
            entries = entries + step / (1 + math.sqrt(2 * decrement / self._degrees))
        return np.asarray(entries)

    def _matrices(self, entries: Floats) -> Floats:
        matrices = np.zeros((*entries.shape[:-1], *self._law.rate.shape))
        matrices[..., self._first, self._second] = entries
        matrices[..., self._second, self._first] = entries
        return matrices

    def _covariance(self, entries: Floats) -> Floats:
        return np.asarray(np.linalg.inv(self._matrices(entries)), np.float64)

    def _log_density(self, entries: Floats) -> Floats:
        log_determinants = np.full(len(entries), -np.inf)
        for row, matrix in enumerate(self._matrices(entries)):
            factor, failure = linalg.lapack.dpotrf(matrix)
            if not failure:
                log_determinants[row] = 2 * np.log(np.diag(factor)).sum()
        trace = entries @ (self._copies * self._law.rate[self._first, self._second])
        return np.asarray((self._law.degrees / 2 - 1) * log_determinants - trace / 2)

    def _slope(self, covariance: Floats, power: float) -> Floats:
        """The gradient of ½ (power × log|K| − tr KB)."""
        gap = power * covariance - self._law.rate
        return np.asarray(gap[..., self._first, self._second] * self._copies / 2)

    def _hessian_factor(self, covariance: Floats) -> Floats:
        covariance = (covariance + covariance.T) / 2
        first, second = covariance[self._first], covariance[self._second]
        hessian = first[:, self._first] * second[:, self._second]
        hessian += first[:, self._second] * second[:, self._first]
        hessian *= np.outer(self._copies, self._copies) * self._degrees / 4
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-12  # Collinear columns need the margin.
        return np.linalg.cholesky(hessian)
