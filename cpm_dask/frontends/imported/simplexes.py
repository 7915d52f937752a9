"""The libraries' coordinates for a simplex. Each is a `Coding`, up to a constant Jacobian."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.special import expit, log_expit

from cpm_dask.density.transforms import Simplex
from cpm_dask.numerics.arrays import Floats


class CentredLogs(NamedTuple):
    """PyMC's: the logs less their mean, without the last."""

    length: int

    def _ratios(self, z: Floats) -> Floats:
        """To log ratios to the last. The matrix is symmetric, so it serves gradients too."""
        rows = z.reshape(len(z), -1, self.length - 1)
        return np.asarray(rows + rows.sum(axis=2, keepdims=True)).reshape(z.shape)

    def _simplex(self, z: Floats) -> Simplex:
        return Simplex(z.shape[1] // (self.length - 1) * self.length, self.length)

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        """`Coding.forward`."""
        return self._simplex(z).forward(self._ratios(z))

    def inverse(self, x: Floats) -> Floats:
        """`Coding.inverse`."""
        logs = np.log(x).reshape(len(x), -1, self.length)
        return np.asarray(logs - logs.mean(axis=2, keepdims=True))[..., :-1].reshape(len(x), -1)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """`Coding.pull_back`."""
        return self._ratios(self._simplex(z).pull_back(self._ratios(z), gradient))


class IsometricLogs(NamedTuple):
    """Stan's, from 2.37 on: the logs in Helmert's orthonormal basis."""

    length: int

    def _centred(self, z: Floats) -> Floats:
        """To the coordinates of `CentredLogs`."""
        rows = z.reshape(len(z), -1, self.length - 1) @ helmert(self.length)
        return np.asarray(rows[..., :-1]).reshape(z.shape)

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        """`Coding.forward`."""
        return CentredLogs(self.length).forward(self._centred(z))

    def inverse(self, x: Floats) -> Floats:
        """`Coding.inverse`."""
        rows = np.log(x).reshape(len(x), -1, self.length) @ helmert(self.length).T
        return np.asarray(rows).reshape(len(x), -1)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """`Coding.pull_back`."""
        pulled = CentredLogs(self.length).pull_back(self._centred(z), gradient)
        rows = pulled.reshape(len(z), -1, self.length - 1) @ helmert(self.length)[:, :-1].T
        return np.asarray(rows).reshape(z.shape)


class Sticks(NamedTuple):
    """NumPyro's, and Stan's before 2.37: each share of what is left, as a logit from even."""

    length: int

    def _logits(self, z: Floats) -> Floats:
        return z.reshape(len(z), -1, self.length - 1) - np.log(np.arange(self.length - 1, 0, -1))

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        """`Coding.forward`."""
        logits = self._logits(z)
        logs = np.zeros((*logits.shape[:2], self.length))
        logs[..., 1:] = np.cumsum(log_expit(-logits), axis=2)
        logs[..., :-1] += log_expit(logits)
        return np.exp(logs).reshape(len(z), -1), logs.sum(axis=(1, 2))

    def inverse(self, x: Floats) -> Floats:
        """`Coding.inverse`."""
        shares = x.reshape(len(x), -1, self.length)
        logits = np.log(shares[..., :-1] / _sums_after(shares))
        return np.asarray(logits + np.log(np.arange(self.length - 1, 0, -1))).reshape(len(x), -1)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """`Coding.pull_back`."""
        in_logs = (gradient * self.forward(z)[0] + 1).reshape(len(z), -1, self.length)
        taken = expit(self._logits(z))
        pulled = in_logs[..., :-1] * (1 - taken) - _sums_after(in_logs) * taken
        return np.asarray(pulled).reshape(z.shape)


def _sums_after(values: Floats) -> Floats:
    return np.asarray(np.cumsum(values[..., :0:-1], axis=2)[..., ::-1])
