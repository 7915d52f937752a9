"""A `Model`'s prior and functions, as a `LogDensity`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpm_dask.density.calls import DrawFunction, log_densities, show
from cpm_dask.density.log_density import LogDensity
from cpm_dask.errors import ModelError
from cpm_dask.frontends.description import Variable
from cpm_dask.frontends.model.atom_mass import weigh_atoms
from cpm_dask.frontends.model.priors import Prior
from cpm_dask.frontends.model.space import Space
from cpm_dask.numerics.arrays import Floats
from cpm_dask.target import Particles
from cpm_dask.thresholds import THRESHOLDS


class PriorTimesLikelihood(Space, LogDensity):
    """A move of the user's own has no use for the prior's density."""

    def __init__(
        self,
        prior: Mapping[str, Any] | Prior,
        functions: dict[str, DrawFunction],
        statistics: dict[str, DrawFunction],
    ) -> None:
        self.uses_prior_density = "move" not in functions
        super().__init__(prior, self.uses_prior_density)
        self.function, self.gradient_function = (
            functions["log_likelihood"],
            functions.get("gradient"),
        )
        self.statistic_functions = statistics
        self.declare()

    def declare(self) -> None:
        """Set the attributes of a `LogDensity`."""
        joint, function = self.joint, self.function
        self.bounds = self.to_integers(np.vstack([self.low, self.high])).T
        self.batch_size = function.batch_size if function.vectorized else None
        self.is_normalised, self.may_be_centred = joint is None, joint is not None
        self.layout, self.logits = self.parameters(), self.logit_coordinates()
        self.has_gradient = self.gradient_function is not None
        is_quick = (
            joint is None
            or joint.gradient is not None
            or self.size <= THRESHOLDS.differenced_dimensions
        )
        self.has_cheap_gradient = self.has_gradient and is_quick

    def limit_batches(self, size: int) -> None:
        """Give the user's functions no more draws than this in a call."""

        def limited(function: DrawFunction) -> DrawFunction:
            return function._replace(batch_size=min(function.batch_size, size))

        self.function = limited(self.function)
        self.gradient_function = self.gradient_function and limited(self.gradient_function)
        self.statistic_functions = {n: limited(f) for n, f in self.statistic_functions.items()}
        self.batch_size = self.batch_size and self.function.batch_size

    @property
    def variables(self) -> list[Variable]:
        """The parameters."""
        return [
            Variable(b.name, b.shape, (), b.dtype.kind != "f", b.dtype.name) for b in self.blocks
        ]

    def compute_likelihood(self, x: Floats) -> Floats:
        parameters = self.unflatten(x)
        advice = "It must be finite, or -inf where the data are impossible."
        return log_densities(self.function.label, self.function(parameters), parameters, advice)

    def compute_gradient(self, x: Floats) -> Floats:
        assert self.gradient_function is not None
        return self.gradient_function(self.unflatten(x), self.flatten_gradient)

    def statistics(self, x: Floats) -> Floats:
        draws = self.unflatten(x)
        further = [f(draws).reshape(len(x), -1) for f in self.statistic_functions.values()]
        return np.hstack([x, *further]) if further else x

    def log_atom_evidence(self) -> float:
        return weigh_atoms(self, self).log_evidence if self.atoms else -np.inf

    def rows(self, x: Floats) -> Particles:
        if self.uses_prior_density and self.joint is not None:
            inside = x[self.is_inside(x)]
            if len(inside) and not (is_possible := self.log_prior(inside) > -np.inf).all():
                draw = show(self.unflatten(inside), int(is_possible.argmin()))
                raise ModelError(
                    f"The prior drew {draw}, where its log density is -inf or NaN. The sampler "
                    "and the density must describe the same law."
                )
        return super().rows(x)
