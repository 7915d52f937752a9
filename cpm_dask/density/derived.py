"""The base of the densities that are made from another, and share its values x."""

from numpy.random import Generator

from cpm_dask.budget import RowFunction
from cpm_dask.density.log_density import LogDensity
from cpm_dask.numerics.arrays import Floats, Mask


class Derived(LogDensity):
    """It is its `inner` density in all that it does not change."""

    def __init__(self, inner: LogDensity) -> None:
        self.inner = inner
        for name in (*LogDensity.__annotations__, "has_own_prior", "has_factors"):
            setattr(self, name, getattr(inner, name))

    @property
    def plain(self) -> LogDensity:
        return self.inner.plain

    @property
    def remote_likelihood(self) -> RowFunction:
        return self.inner.remote_likelihood

    def sample(self, rng: Generator, count: int) -> Floats:
        return self.inner.sample(rng, count)

    def is_inside(self, x: Floats) -> Mask:
        return self.inner.is_inside(x)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        return self.inner.pull_back(z, gradient)

    def log_prior(self, x: Floats) -> Floats:
        return self.inner.log_prior(x)

    def log_prior_gradient(self, x: Floats) -> Floats:
        return self.inner.log_prior_gradient(x)

    def compute_likelihood(self, x: Floats) -> Floats:
        return self.inner.compute_likelihood(x)

    def compute_gradient(self, x: Floats) -> Floats:
        return self.inner.compute_gradient(x)

    def factors(self, x: Floats) -> Floats:
        return self.inner.factors(x)
