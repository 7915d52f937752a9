"""All that the engine knows of a model:  γ(x) = prior(x) × likelihood(x).

x is a row of the parameters' values. A *point* is a row of their unconstrained coordinates z,
followed by the discrete parameters. A *particle* is a row [potential, log-likelihood, x]. Every
function takes a batch of rows.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from cpm_dask.budget import RowFunction, current_budget
from cpm_dask.density.layout import Parameter
from cpm_dask.numerics.arrays import Floats, Integers, Mask
from cpm_dask.numerics.differences import along_axes
from cpm_dask.target import Particles
from cpm_dask.thresholds import THRESHOLDS

LIKELIHOOD = 1
VALUES = slice(2, None)
_MARGIN = 12.0
_BLOCK_VALUES = 2**17

#: Batches of rows x, each with its log-likelihoods.
Evaluations = list[tuple[Floats, Floats]]


class Evaluation(NamedTuple):
    """log γ at some points, its gradient in z, and the prior's part of it."""

    values: Floats
    gradient: Floats
    log_prior: Floats


class LogDensity(ABC):
    """A front end gives the attributes and the abstract methods, and the rest follow from them."""

    #: The columns of x, and the continuous ones of a point.
    width: int
    size: int
    #: For each discrete column of a point, a row with its least and its greatest value.
    bounds: Floats
    #: The most rows in one call of the likelihood; None if it takes one at a time.
    batch_size: int | None
    #: Whether there is a gradient, and whether it costs about as much as one value.
    has_gradient: bool
    has_cheap_gradient: bool
    #: Whether the prior has its constant.
    is_normalised: bool
    #: Whether one parameter may set the scale of others, which makes a funnel.
    may_be_centred: bool
    #: False where a pseudo-prior takes its place, and the model's own is part of the likelihood.
    has_own_prior = True
    #: Whether the posterior's mass could be infinite.
    may_be_improper = False
    #: Whether it has `factors`.
    has_factors = False
    #: The parameters, by the columns of a point.
    layout: Sequence[Parameter] = ()
    #: The columns that may be logits, of a parameter's place between two bounds.
    logits: Integers = np.empty(0, np.int64)
    #: The `Chart` of its points, if it has one.
    chart: Any = None
    #: Values x from which the user would have the search for modes climb.
    hints: tuple[Floats, ...] = ()
    #: `Defaults.import_calls`.
    import_calls = 0
    #: Where the adaptation keeps every evaluation of a costly likelihood.
    archive: Evaluations | None = None
    _surrogate: Callable[[Floats], Floats] | None = None

    @abstractmethod
    def sample(self, rng: Generator, count: int) -> Floats:
        """Draws x from the prior."""

    @abstractmethod
    def is_inside(self, x: Floats) -> Mask:
        """Whether each row is one that the default moves may leave or enter."""

    @abstractmethod
    def points(self, x: Floats) -> Floats:
        """The points of these values."""

    @abstractmethod
    def values(self, points: Floats) -> tuple[Floats, Floats]:
        """The values x, and the log Jacobian."""

    @abstractmethod
    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """From the gradient of f in x, that of f + log Jacobian in z."""

    @abstractmethod
    def log_prior(self, x: Floats) -> Floats:
        """Of rows that are inside."""

    @abstractmethod
    def log_prior_gradient(self, x: Floats) -> Floats:
        """At rows of finite density, as a new matrix that `pull_back` takes."""

    @abstractmethod
    def compute_likelihood(self, x: Floats) -> Floats:
        """The log-likelihood. The engine calls it through `log_likelihood`."""

    @abstractmethod
    def compute_gradient(self, x: Floats) -> Floats:
        """Its gradient, as a new matrix that `pull_back` takes."""

    @abstractmethod
    def statistics(self, x: Floats) -> Floats:
        """The way back to named values: a column for each of the model's names."""

    def factors(self, x: Floats) -> Floats:
        """Terms, as fine as can be, whose sum differs from log γ by no discrete parameter."""
        raise NotImplementedError

    @property
    def plain(self) -> "LogDensity":
        """The same without its chart."""
        return self

    @property
    def remote_likelihood(self) -> RowFunction:
        """`compute_likelihood`, for another worker."""
        return _remote_likelihood

    def possible_latents(self) -> Floats:
        """Any rows of discrete values at which the data are known to be possible."""
        return np.empty((0, len(self.bounds)))

    def in_order(self, x: Floats) -> Floats:
        """These values, in the labelling that the chart keeps."""
        return x

    def require_prior_density(self) -> None:
        """Refuse a prior that can only be drawn from."""
        return

    def require_proper(self, rng: Generator, x: Floats | None = None) -> None:
        """Refuse a posterior whose mass is seen to be infinite: from these draws, or at once."""
        return

    def log_atom_evidence(self) -> float:
        """The part of the evidence that lies on the prior's atoms."""
        return -np.inf

    @property
    def is_costly(self) -> bool:
        """Whether the user has said, by how the likelihood is called, that each draw takes long."""
        return self.batch_size is None or self.batch_size <= THRESHOLDS.costly_batch

    def recorded_in(self, archive: Evaluations | None) -> Self:
        """A copy that keeps its evaluations there."""
        twin = copy.copy(self)
        twin.archive = archive
        return twin

    def with_surrogate(self, log_likelihood: Callable[[Floats], Floats], batch_size: int) -> Self:
        """A copy with this cheap function as its log-likelihood."""
        twin = self.recorded_in(None)
        twin._surrogate, twin.batch_size = log_likelihood, batch_size
        twin.has_gradient = twin.has_cheap_gradient = False
        return twin

    def log_likelihood(self, x: Floats) -> Floats:
        """During an adaptation, calls are counted, and may go to other workers."""
        values = self._spend(self.remote_likelihood, self._surrogate or self.compute_likelihood, x)
        if self.archive is not None:
            self.archive.append((x.copy(), values.copy()))
        return values

    def likelihood_gradient(self, x: Floats) -> Floats:
        """The same for its gradient."""
        return self._spend(_remote_gradient, self.compute_gradient, x)

    def _spend(self, remote: RowFunction, local: Callable[[Floats], Floats], x: Floats) -> Floats:
        budget = current_budget()
        return local(x) if budget is None else budget.evaluate(remote, local, x, self.batch_size)

    def rows(self, x: Floats) -> Particles:
        """Particles at draws from the prior."""
        particles = np.empty((len(x), VALUES.start + x.shape[1]))
        particles[:, VALUES] = x
        particles[:, : VALUES.start] = self.log_likelihood(x)[:, None]
        return particles

    def draw_prior(self, rng: Generator, count: int) -> Particles:
        """Independent particles from the prior."""
        with np.errstate(all="ignore"):
            return self.rows(self.sample(rng, count))

    def prior(self, points: Floats) -> tuple[Floats, Floats]:
        """x, and the log density of the points under the prior: -inf outside its support."""
        if not len(points):
            return np.empty((0, self.width)), np.empty(0)
        x, log_prior = self.values(points)
        if (inside := self.is_inside(x)).all():
            log_prior += self.log_prior(x)
        elif inside.any():
            log_prior[inside] += self.log_prior(x[inside])
        log_prior[~(inside & np.isfinite(log_prior))] = -np.inf
        return x, log_prior

    def likelihood(self, x: Floats, wanted: Mask) -> Floats:
        """The log-likelihood of the wanted rows, and -inf for the others."""
        if wanted.all() and len(x):
            return self.log_likelihood(x)
        values = np.full(len(x), -np.inf)
        if wanted.any():
            values[wanted] = self.log_likelihood(x.compress(wanted, axis=0))
        return values

    def log_density(self, points: Floats, floor: Floats | float) -> Floats:
        """log (prior × likelihood); -inf, with no call, where the log prior is below `floor`."""
        x, log_prior = self.prior(points)
        return log_prior + self.likelihood(x, log_prior > floor)

    def gradient(self, points: Floats, floor: Floats | float, temperature: float = 1.0) -> Floats:
        """The gradient in z of log (prior × likelihood ** temperature); zero below `floor`."""
        x, log_prior = self.prior(points)
        return self._gradient(points, x, log_prior > floor, temperature)

    def evaluate(self, points: Floats, floor: Floats | float) -> Evaluation:
        """`log_density` and `gradient` at once."""
        x, log_prior = self.prior(points)
        values = log_prior + self.likelihood(x, log_prior > floor)
        return Evaluation(values, self._gradient(points, x, values > -np.inf, 1.0), log_prior)

    def _gradient(self, points: Floats, x: Floats, wanted: Mask, temperature: float) -> Floats:
        gradient = np.zeros((len(points), self.size))
        if wanted.any():
            rows = slice(None) if wanted.all() else wanted
            in_x = self.log_prior_gradient(x[rows])
            in_x += temperature * self.likelihood_gradient(x[rows])
            gradient[rows] = self.pull_back(points[rows, : self.size], in_x)
        gradient[~np.isfinite(gradient)] = 0.0
        return gradient

    def scores(self, points: Floats, widths: Floats, floor: float) -> Floats:
        """The gradient in z; without the user's, by differences over a hundredth of `widths`."""
        if self.has_gradient:
            return self.gradient(points, floor)
        # A first step of zero gives the point itself.
        axes, steps = np.append(0, np.arange(self.size)), np.append(0, 0.01 * widths)
        (values,) = along_axes(
            lambda moved, _: self.log_density(moved, floor), points, axes, steps, [1], _BLOCK_VALUES
        )
        gradient: Floats = (values[:, 1:] - values[:, :1]) / steps[1:]
        gradient[~np.isfinite(gradient)] = 0.0
        return gradient

    def floor(self, points: Floats) -> float:
        """A log prior density far below that of any of these points.

        A point that lies δ below it reaches the likelihood only with probability κ = exp(−δ). The
        moves and the weights allow for κ exactly, so this spares the user's code from absurd values
        and yet cuts nothing off.
        """
        log_prior = self.prior(points[:4096])[1]
        log_prior = log_prior[log_prior > -np.inf]
        if not len(log_prior):
            return -np.inf
        return float(log_prior.min() - 0.5 * np.ptp(log_prior)) - _MARGIN


def log_screen(log_prior: Floats, floor: float) -> Floats:
    """log κ: see `LogDensity.floor`."""
    return np.minimum(log_prior - floor, 0.0)


def _remote_likelihood(model: Any, x: Floats) -> Floats:
    density: LogDensity = model.density
    return density.compute_likelihood(x)


def _remote_gradient(model: Any, x: Floats) -> Floats:
    density: LogDensity = model.density
    return density.compute_gradient(x)
