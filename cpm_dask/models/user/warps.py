"""Frozen changes of variable that make a population more like an ellipse.

A tempered posterior is often a funnel: the smaller a noise or a prior scale, the tighter everything
else. No fixed covariance suits both ends, and a population moved by one lags far behind its target.
A `Funnel` divides that dependence out, and `Tails` pulls in coordinates with very heavy tails.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from cpm_dask.models.user.student import StudentMixture, fit_student
from cpm_dask.numerics.arrays import Floats, Integers

_MOST_FUNNELS = 3
_NOISE_ALLOWANCE = 4.0  # The variance of a log square, and some for repeated particles.
_WORTHWHILE_GAIN = 0.02  # In mean log density.


class Warp(Protocol):
    """A bijection from z to w. Both ways also give log |dz / dw|."""

    def apply(self, z: Floats) -> tuple[Floats, Floats]: ...

    def undo(self, w: Floats) -> tuple[Floats, Floats]: ...


class Tails(NamedTuple):
    """w = asinh((z − centre) / scale), in some columns."""

    columns: Integers
    centres: Floats
    scales: Floats

    def apply(self, z: Floats) -> tuple[Floats, Floats]:
        w = z.copy()
        w[:, self.columns] = np.arcsinh((z[:, self.columns] - self.centres) / self.scales)
        return w, self._log_jacobian(w)

    def undo(self, w: Floats) -> tuple[Floats, Floats]:
        z = w.copy()
        z[:, self.columns] = self.centres + self.scales * np.sinh(w[:, self.columns])
        return z, self._log_jacobian(w)

    def _log_jacobian(self, w: Floats) -> Floats:
        total: Floats = np.log(self.scales * np.cosh(w[:, self.columns])).sum(axis=1)
        return total


class Funnel(NamedTuple):
    """Along each axis of a basis, the centre and the log scale depend on one driving coordinate."""

    driver: int
    middle: float
    spread: float
    #: The basis leaves the driver's own column as it is.
    basis: Floats
    inverse: Floats
    log_volume: float
    #: Coefficients of `_features`, with a column for each axis.
    centres: Floats
    log_scales: Floats

    def features(self, z: Floats) -> Floats:
        """1, s, and a square of s that turns into a line beyond the fitted range."""
        s = (z[:, self.driver] - self.middle) / self.spread
        inner = np.clip(s, -2, 2)
        return np.column_stack([np.ones(len(s)), s, inner * (2 * s - inner)])

    def apply(self, z: Floats) -> tuple[Floats, Floats]:
        features = self.features(z)
        w = (z @ self.basis - features @ self.centres) * np.exp(features @ -self.log_scales)
        return w, features @ self.log_scales.sum(axis=1) + self.log_volume

    def undo(self, w: Floats) -> tuple[Floats, Floats]:
        features = self.features(w)
        z = (w * np.exp(features @ self.log_scales) + features @ self.centres) @ self.inverse
        return z, features @ self.log_scales.sum(axis=1) + self.log_volume


class Warps(NamedTuple):
    """Several warps, one after another."""

    parts: tuple[Warp, ...] = ()

    @property
    def drivers(self) -> list[int]:
        """The coordinates along which funnels run."""
        return [part.driver for part in self.parts if isinstance(part, Funnel)]

    def apply(self, z: Floats) -> tuple[Floats, Floats]:
        total = np.zeros(len(z))
        for part in self.parts:
            z, term = part.apply(z)
            total += term
        return z, total

    def undo(self, w: Floats) -> tuple[Floats, Floats]:
        total = np.zeros(len(w))
        for part in reversed(self.parts):
            w, term = part.undo(w)
            total += term
        return w, total


def fit_warps(z: Floats) -> Warps:
    """Keep each warp that lets one Student t fit the population clearly better."""
    size, parts = z.shape[1], []
    if len(z) < 12 * size + 24:
        return Warps()
    student, score = fit_student(z)
    penalty = _WORTHWHILE_GAIN + 4 * size / len(z)

    def keep(warp: Warp | None) -> bool:
        nonlocal z, student, score
        if warp is None:
            return False
        w, log_jacobian = warp.apply(z)
        if not np.isfinite(w).all():
            return False
        fitted, reached = fit_student(w)
        if not reached - log_jacobian.mean() > score + penalty:
            return False
        z, student, score = w, fitted, reached
        parts.append(warp)
        return True

    for _ in range(_MOST_FUNNELS):
        if not keep(_fit_funnel(z, student)):
            break
    keep(_fit_tails(z))
    return Warps(tuple(parts))


def _fit_tails(z: Floats) -> Tails | None:
    lowest, low, middle, high, highest = np.quantile(z, [0.005, 0.25, 0.5, 0.75, 0.995], axis=0)
    heavy = np.flatnonzero((highest - lowest > 7 * (high - low)) & (high > low))
    return Tails(heavy, middle[heavy], (high - low)[heavy] / 2) if len(heavy) else None


def _fit_funnel(z: Floats, student: StudentMixture) -> Funnel | None:
    size = z.shape[1]
    low, middle, high = np.quantile(z, [0.16, 0.5, 0.84], axis=0)
    if size < 2 or not (high > low).all():
        return None
    standard = (z - middle) / ((high - low) / 2)
    distances = student.distances(z)[0]
    radii = np.log(distances + 0.1)
    tilts = np.abs((radii - radii.mean()) @ np.tanh(standard)) / (len(z) * radii.std())
    driver = int(tilts.argmax())
    if not tilts[driver] > 0.05:
        return None

    # The axes along which the covariances of both halves are diagonal at once.
    others = np.delete(np.arange(size), driver)
    emphasis, is_upper = 1 / (size + distances), standard[:, driver] > 0
    halves = [
        np.atleast_2d(np.cov(standard[half][:, others], rowvar=False, aweights=emphasis[half]))
        for half in (is_upper, ~is_upper)
    ]
    try:
        axes = linalg.eigh(halves[0], halves[0] + halves[1])[1]
    except (linalg.LinAlgError, ValueError):  # A degenerate population shows no funnel.
        return None
    basis, inverse = np.eye(size), np.eye(size)
    spreads = (high - low)[others, None] / 2
    basis[np.ix_(others, others)] = axes / spreads
    inverse[np.ix_(others, others)] = np.linalg.inv(axes) * spreads.T
    blank = np.zeros((3, size))
    funnel = Funnel(
        driver, middle[driver], (high - low)[driver] / 2,
        basis, inverse, float(np.linalg.slogdet(inverse)[1]), blank, blank.copy(),
    )  # fmt: skip

    features, values = funnel.features(z), (z @ basis)[:, others]
    products = (features[:, :, None] * features[:, None, :]).reshape(len(z), 9)
    projection = np.linalg.pinv(features)
    variances = np.ones_like(values) / emphasis[:, None]
    for _ in range(3):  # Weighted least squares for the centres, then the residuals' log scales.
        grams = ((1 / variances).T @ products).reshape(-1, 3, 3)
        centres = (np.linalg.pinv(grams) @ ((values / variances).T @ features)[..., None])[..., 0].T
        squares = np.square(values - features @ centres)
        softening = 0.1 * variances * np.median((squares / variances)[:512], axis=0)
        log_variances = projection @ np.log(squares + softening)
        variances = np.exp(features @ log_variances)
        if not (np.isfinite(variances) & (variances > 0)).all():
            return None
    # Slides go well beyond the population, so keep only as much of each trend as stands out
    # from its noise. The scales' trends are mostly alike, and the centres' mostly nil.
    errors = np.diagonal(np.linalg.pinv(grams), axis1=1, axis2=2).T * _NOISE_ALLOWANCE
    centres[1:] *= np.maximum(1 - 2 * errors[1:] / (centres[1:] ** 2 + 1e-300), 0)
    centres[0] = np.average(values - features[:, 1:] @ centres[1:], 0, 1 / variances)
    errors = _NOISE_ALLOWANCE * np.square(projection).sum(axis=1)
    for trend, error in zip(log_variances[1:], errors[1:], strict=True):
        common = trend.mean()
        trend[:] = common + (trend - common) * max(1 - error / (trend.var() + 1e-300), 0)
    funnel.centres[:, others], funnel.log_scales[:, others] = centres, log_variances / 2
    return funnel
