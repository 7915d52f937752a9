"""Maps from unconstrained coordinates z to a parameter's support, on which the moves work.

Each acts on a matrix with a row for each draw, and a column for each element of the parameter.
"""

from typing import Protocol

import numpy as np
from scipy.special import expit, log_softmax

from cpm_dask.models.user.kernels import Mask, from_interval, rows_between, to_interval
from cpm_dask.numerics.arrays import Floats

_TINY = np.finfo(float).tiny


class Transform(Protocol):
    """A smooth bijection onto the inside of a support."""

    #: The number of unconstrained coordinates.
    free: int

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        """x, and the log of the Jacobian's determinant."""

    def inverse(self, x: Floats) -> Floats:
        """z."""

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """From the gradient of f in x, that of f + log Jacobian in z."""

    def is_inside(self, x: Floats) -> Mask:
        """Whether each row is clear of the boundary, in floating point."""

    def round_inwards(self, x: Floats) -> Floats:
        """Give draws that were rounded onto the boundary the nearest value inside it."""


class Interval(Transform):
    """An increasing map: a log scale for one finite bound, a logit scale for two."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self.free = len(low)
        self._low, self._high = low, high
        self._least = np.maximum(np.nextafter(low, np.inf), low + _TINY)
        self._most = np.minimum(np.nextafter(high, -np.inf), high - _TINY)

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        return to_interval(np.ascontiguousarray(z), self._low, self._high)

    def inverse(self, x: Floats) -> Floats:
        return from_interval(np.ascontiguousarray(x), self._low, self._high)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        has_low, has_high = np.isfinite(self._low), np.isfinite(self._high)
        sign, both = 1.0 * has_low - has_high, has_low & has_high
        pulled = gradient * np.exp(sign * z) + sign
        share = expit(z[:, both])
        slope = (self._high - self._low)[both] * share * (1 - share)
        pulled[:, both] = gradient[:, both] * slope + 1 - 2 * share
        return np.asarray(pulled)

    def is_inside(self, x: Floats) -> Mask:
        return rows_between(np.ascontiguousarray(x), self._least, self._most)

    def round_inwards(self, x: Floats) -> Floats:
        return np.clip(x, self._least, self._most)


class Increasing(Transform):
    """Rows of `length` increasing values: the first, and the logs of the gaps, in an interval."""

    def __init__(self, interval: Interval, length: int) -> None:
        self.free = interval.free
        self._interval, self._length = interval, length

    def _split(self, values: Floats) -> Floats:
        return values.reshape(len(values), self.free // self._length, self._length)

    def _accumulate(self, z: Floats) -> Floats:
        gaps = self._split(z).copy()
        gaps[..., 1:] = np.exp(gaps[..., 1:])
        return np.cumsum(gaps, axis=2).reshape(z.shape)

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        x, log_jacobian = self._interval.forward(self._accumulate(z))
        return x, log_jacobian + self._split(z)[..., 1:].sum(axis=(1, 2))

    def inverse(self, x: Floats) -> Floats:
        z = self._split(self._interval.inverse(x))
        z[..., 1:] = np.log(np.maximum(np.diff(z, axis=2), _TINY))
        return z.reshape(x.shape)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        inner = self._split(self._interval.pull_back(self._accumulate(z), gradient))
        pulled = np.cumsum(inner[..., ::-1], axis=2)[..., ::-1]
        pulled[..., 1:] = pulled[..., 1:] * np.exp(self._split(z)[..., 1:]) + 1
        return pulled.reshape(z.shape)

    def is_inside(self, x: Floats) -> Mask:
        increases = (np.diff(self._split(x), axis=2) > 0).all(axis=(1, 2))
        return np.asarray(self._interval.is_inside(x) & increases)

    def round_inwards(self, x: Floats) -> Floats:
        return self._interval.round_inwards(x)


class Simplex(Transform):
    """Rows of `length` positive values that sum to one, by their log ratios to the last."""

    def __init__(self, size: int, length: int) -> None:
        self._rows, self._length = size // length, length
        self.free = self._rows * (length - 1)

    def _log_shares(self, z: Floats) -> Floats:
        logits = np.zeros((len(z), self._rows, self._length))
        logits[..., :-1] = z.reshape(len(z), self._rows, self._length - 1)
        logs: Floats = log_softmax(logits, axis=2)
        return logs

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        logs = self._log_shares(z).reshape(len(z), self._rows * self._length)
        return np.exp(logs), logs.sum(axis=1)

    def inverse(self, x: Floats) -> Floats:
        logs = np.log(x).reshape(len(x), self._rows, self._length)
        return (logs[..., :-1] - logs[..., -1:]).reshape(len(x), self.free)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        shares = np.exp(self._log_shares(z))
        gradient = gradient.reshape(shares.shape)
        centred = gradient - (gradient * shares).sum(axis=2, keepdims=True)
        pulled: Floats = shares * (centred - self._length) + 1
        return pulled[..., :-1].reshape(z.shape)

    def is_inside(self, x: Floats) -> Mask:
        return np.asarray((x > _TINY).all(axis=1))

    def round_inwards(self, x: Floats) -> Floats:
        return np.maximum(x, _TINY)
