"""What the importer knows of PyMC's distributions and transforms.

A distribution is told by the name of its operation's class, which PyMC 5 and 6 share.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.simulator import SimulatorRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Constant

from cpm_dask.errors import ModelError

_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}
#: PyMC's log density of these leaves out a constant, or has a wrong one in some release.
_UNNORMALISED = {"CARRV", "_LKJCholeskyCovRV", "LKJCorrRV"}
_HAS_ATOMS = {"CensoredRV", "_HurdleRV", "DiracDeltaRV"}
_FIXED_SUMS = {"MultinomialRV", "DirichletMultinomialRV"}
#: Their supports have no volume, until a transform takes the spare coordinates away.
_THIN = {"DirichletRV", "StickBreakingWeightsRV", "ZeroSumNormalRV", "WishartRV"}
_COUNTS = {"PoissonRV", "NegBinomialRV", "GeometricRV", "DiscreteWeibullRV", "HyperGeometricRV"}
#: The standard law of each location-scale family, from the parameters that come before those two.
_STANDARD: dict[str, Callable[..., Any]] = {
    "NormalRV": pm.Normal.dist,
    "LogNormalRV": pm.Normal.dist,
    "StudentTRV": lambda nu: pm.StudentT.dist(nu, sigma=1.0),
    "CauchyRV": lambda: pm.Cauchy.dist(0.0, 1.0),
    "LaplaceRV": lambda: pm.Laplace.dist(0.0, 1.0),
    "LogisticRV": pm.Logistic.dist,
}


def family(variable: Any) -> str:
    """The name of the class of a random variable's operation."""
    op = variable.owner.op
    return type(getattr(op, "core_op", op)).__name__


def is_random(variable: Any) -> bool:
    """Whether a variable is the draw of a distribution."""
    op = variable.owner and variable.owner.op
    return isinstance(getattr(op, "core_op", op), MeasurableOp) and hasattr(variable.type, "dtype")


def components(model: Any, variable: Any) -> Iterator[Any]:
    """A random variable, and the unnamed ones that it is made of, as a mixture is."""
    named, seen, waiting = set(model.basic_RVs), set[Any](), [variable]
    while waiting:
        if is_random(part := waiting.pop()):
            yield part
        new = [v for v in (part.owner.inputs if part.owner else ()) if v not in seen | named]
        seen.update(new)
        waiting += new


def steps_of(transform: Any) -> list[Any]:
    """The transforms in a chain; or the one; or none."""
    if hasattr(transform, "transform_list"):
        return [step for part in transform.transform_list for step in steps_of(part)]
    return [] if transform is None else [transform]


def is_discrete(variable: Any) -> bool:
    """Whether its values are whole numbers."""
    return not variable.dtype.startswith("float")


def require_supported(model: Any) -> None:
    """Refuse, by its name, a variable that the sampler cannot treat rightly."""
    for variable in model.basic_RVs:
        parts = list(components(model, variable))
        families, is_free, reason = set(map(family, parts)), variable in model.free_RVs, None
        if any(name.startswith("Minibatch") for name in families):
            reason = "it is fitted by minibatches. Give it all of the data, without total_size"
        elif any(isinstance(part.owner.op, SimulatorRV) for part in parts):
            reason = "a Simulator has no likelihood to evaluate"
        elif is_free and families & _HAS_ATOMS and not is_discrete(variable):
            reason = "it is continuous, yet takes some single values with positive probability"
        elif is_free and families & _FIXED_SUMS:
            reason = "its counts have a fixed sum. Use a Categorical variable for each trial"
        elif is_free and families & _THIN and model.rvs_to_transforms[variable] is None:
            reason = "its elements are tied to each other, and it has no transform"
        if reason:
            raise ModelError(f'The variable "{variable.name}" is not supported: {reason}.')


def parameters_of(variable: Any) -> list[Any]:
    """The inputs of a distribution, without its generator and its size."""
    op = variable.owner.op
    return list(op.dist_params(variable.owner)) if hasattr(op, "dist_params") else []


def location_scale(model: Any, variable: Any) -> tuple[Callable[..., Any], list[Any]] | None:
    """If the unconstrained value has such a law: its standard one, and the parameters.

    The last two of those are the location and the scale.
    """
    name = family(variable)
    steps = [type(step).__name__ for step in steps_of(model.rvs_to_transforms[variable])]
    if hasattr(variable.type, "dims"):
        return None
    if name in _STANDARD and steps == (["LogTransform"] if name == "LogNormalRV" else []):
        return _STANDARD[name], parameters_of(variable)
    if name == "ZeroSumNormalRV" and steps == ["ZeroSumTransform"]:  # Which keeps lengths.
        scale = parameters_of(variable)[0]
        if all(scale.type.broadcastable):
            return pm.Normal.dist, [pm.math.constant(0.0), scale.squeeze()]
    return None


def discrete_bounds(
    variable: Any, value_of: Callable[[Any], Any], varies: Callable[[Any], bool]
) -> tuple[Any, Any]:
    """Bounds that hold all of the support, whatever the other variables are."""

    def fixed_value(expression: Any) -> Any:
        return None if varies(expression) else value_of(expression)

    name, parameters = family(variable), parameters_of(variable)
    low, high = None, None
    if name == "BernoulliRV":
        low, high = 0, 1
    elif name == "CategoricalRV":
        low, high = 0, value_of(parameters[0].shape[-1] - 1)
    elif name == "DiscreteUniformRV":
        low, high = map(fixed_value, parameters)
    elif name in ("BinomialRV", "BetaBinomialRV"):
        low, high = 0, fixed_value(parameters[0])
    elif name in _COUNTS:
        low = 0
    return -np.inf if low is None else low, np.inf if high is None else high


def _is_default(variable: Any, step: Any) -> bool:
    default = _default_transform(variable.owner.op, variable)
    if type(step) is not type(default):
        return False
    # An interval is the default if the library's own function, and not the user's, gives it.
    ours, theirs = (getattr(getattr(t, "args_fn", None), "__code__", None) for t in (step, default))
    return ours is theirs and getattr(step, "zerosum_axes", 0) == getattr(
        default, "zerosum_axes", 0
    )


def _is_exchangeable(variable: Any) -> bool:
    """Whether the elements along the last axis are independent draws of one law."""

    def is_shared(parameter: Any) -> bool:
        if isinstance(parameter, Constant) and parameter.ndim:
            return bool((parameter.data == parameter.data[..., :1]).all())
        return all(parameter.type.broadcastable[-1:])

    is_plain = getattr(variable.owner.op, "ndim_supp", None) == 0 and parameters_of(variable)
    return bool(is_plain) and all(map(is_shared, parameters_of(variable)))


def log_ordering_factor(model: Any, variable: Any, shape: tuple[int, ...]) -> float | None:
    """What makes the prior's density integrate to 1 under its transform; None if that is unknown.

    An ordering keeps 1 / K! of the mass of K exchangeable elements.
    """
    steps, factor = steps_of(model.rvs_to_transforms[variable]), 0.0
    if steps and type(steps[-1]).__name__ == "Ordered" and _is_exchangeable(variable):
        if getattr(steps.pop(), "positive", False):
            return None
        factor = math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)
    return factor if not steps or (len(steps) == 1 and _is_default(variable, steps[0])) else None


def _is_custom(variable: Any) -> bool:
    """Whether the user wrote its log density."""
    kind = type(variable.owner.op)
    is_library = kind.__module__.split(".")[0] in ("pymc", "pytensor")
    return not is_library or any("Custom" in base.__name__ for base in kind.__mro__)


def missing_evidence(model: Any, shapes: dict[str, tuple[int, ...]]) -> tuple[str | None, bool]:
    """Why ∫ γ is not the evidence, if it is not; and whether it may even be infinite."""
    improper, others = [], []
    for variable in model.basic_RVs:
        name, parts = variable.name, list(components(model, variable))
        families, is_free = set(map(family, parts)), variable in model.free_RVs
        if families & _IMPROPER:
            improper.append(f'"{name}" has an improper {"prior" if is_free else "distribution"}.')
        elif is_free and any(map(_is_custom, parts)):
            improper.append(f'the custom prior of "{name}" need not integrate to 1.')
        elif families & _UNNORMALISED:
            others.append(f'PyMC\'s density of "{name}" need not integrate to 1.')
        elif is_free and log_ordering_factor(model, variable, shapes[name]) is None:
            others.append(f'the transform of "{name}" may cut off an unknown part of its prior.')
    improper += [
        f'the Potential "{potential.name}" could belong to the prior, whose constant is then '
        "unknown. Write a likelihood as an observed CustomDist."
        for potential in model.potentials
    ]
    return next(iter(improper + others), None), bool(improper)
