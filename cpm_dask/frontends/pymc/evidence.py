"""Whether a PyMC model's density has its constant, so that its integral is the evidence."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import distribution, mixture, multivariate
from pymc.distributions.transforms import _default_transform
from pytensor.graph import ancestors
from pytensor.graph.basic import Constant

from cpm_dask.frontends.distributions.lkj import LKJ
from cpm_dask.frontends.pymc import families, points, transforms

_IMPROPER = families.types_of("Flat", "HalfFlat", "ICAR")
#: Each is shown to integrate to 1 by the tests, if the laws that it is made of do.
_NORMALISED = (
    *families.types_of(
        "AR", "AsymmetricLaplace", "Bernoulli", "Beta", "BetaBinomial", "Binomial", "Categorical",
        "Cauchy", "Censored", "DiracDelta", "Dirichlet", "DirichletMultinomial", "DiscreteUniform",
        "DiscreteWeibull", "EulerMaruyama", "ExGaussian", "Exponential", "GARCH11", "Gamma",
        "Geometric", "Gumbel", "HalfCauchy", "HalfNormal", "HalfStudentT", "HyperGeometric",
        "Interpolated", "InverseGamma", "KroneckerNormal", "Kumaraswamy", "Laplace", "LogNormal",
        "Logistic", "LogitNormal", "MatrixNormal", "Mixture", "Moyal", "Multinomial", "MvNormal",
        "MvStudentT", "NegativeBinomial", "Normal", "Pareto", "Poisson", "PolyaGamma",
        "RandomWalk", "Rice", "SkewNormal", "SkewStudentT", "StickBreakingWeights", "StudentT",
        "Triangular", "Truncated", "TruncatedNormal", "Uniform", "VonMises", "Wald", "Weibull",
        "Wishart", "ZeroSumNormal",
    ),
    distribution.PartialObservedRV,
    mixture._HurdleRV,
    multivariate._LKJCholeskyCovRV,
)  # fmt: skip


def missing_evidence(model: Any, shapes: dict[str, tuple[int, ...]]) -> tuple[str | None, bool]:
    """Why ∫ γ is not the evidence, if it is not; and whether it may even be infinite."""
    improper, others = [], []
    for variable in model.basic_RVs:
        name, is_free = variable.name, variable in model.free_RVs
        parts = families.laws(model, variable)
        is_custom = any(map(families.is_custom, parts))
        if any(isinstance(part, _IMPROPER) for part in parts):
            improper.append(f'"{name}" has an improper {"prior" if is_free else "distribution"}.')
        elif is_free and is_custom:
            improper.append(f'the custom prior of "{name}" need not integrate to 1.')
        elif not (is_custom or all(map(_is_normalised, parts))):
            others.append(f'PyMC\'s density of "{name}" need not integrate to 1.')
        elif is_free and log_missing_factor(model, variable, shapes[name]) is None:
            others.append(f'the transform of "{name}" may cut off an unknown part of its prior.')
    improper += [
        f'the Potential "{potential.name}" could belong to the prior, whose constant is then '
        "unknown. If the model has all its constants, pass normalised=True."
        for potential in model.potentials
    ]
    return next(iter(improper + others), None), bool(improper)


def _is_normalised(law: Any) -> bool:
    """A density that PyMC derives is, and `families.laws` lists what it is derived from."""
    is_derived = type(law).__module__.startswith("pymc.logprob.")
    return isinstance(law, _NORMALISED) or is_derived or getattr(law, "inline_logprob", False)


def log_missing_factor(model: Any, variable: Any, shape: tuple[int, ...]) -> float | None:
    """What makes the prior's density integrate to 1 under its transform; None if that is unknown.

    An ordering keeps 1 / K! of the mass of K exchangeable elements.
    """
    if families.is_discrete(variable):
        return 0.0
    transform, factor = model.rvs_to_transforms[variable], 0.0
    steps = transforms.steps_of(transform)
    if transforms.kinds(transform)[-1:] == ["ordered"] and _is_exchangeable(variable):
        if getattr(steps.pop(), "positive", False):
            return None
        factor = math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)
    draw = families.draw_of(model, variable)
    if steps and not (len(steps) == 1 and _is_default(draw, steps[0])):
        return None
    is_covariance = isinstance(families.law_of(draw), multivariate._LKJCholeskyCovRV)
    return (_log_lkj_factor(model, draw) if steps else None) if is_covariance else factor


def _log_lkj_factor(model: Any, draw: Any) -> float | None:
    """The constant of `LKJCholeskyCov` is wrong in some releases, so it is set at the identity."""
    _, size, eta, sds = draw.owner.inputs
    is_positive = transforms.kinds(_default_transform(families.law_of(sds), sds)) == ["log"]
    if not is_positive or not set(model.free_RVs).isdisjoint(ancestors([eta])):
        return None
    size, eta = (value[0].item() for value in points.evaluate([size, eta]))
    law = pm.LKJCholeskyCov.dist(
        n=size, eta=eta, sd_dist=pm.Exponential.dist(1.0, size=size), compute_corr=False
    )
    (level,) = points.evaluate([pm.logp(law, np.eye(size)[np.tril_indices(size)])])
    return float(LKJ(size, eta).logpdf(np.eye(size)) - size - level.item())


def _is_default(draw: Any, step: Any) -> bool:
    default = _default_transform(families.law_of(draw), draw)
    if transforms.kinds(step) != transforms.kinds(default):
        return False
    if not hasattr(draw.type, "dims"):
        # An interval is the default if the library's own function, and not the user's, gives it.
        codes = [getattr(getattr(t, "args_fn", None), "__code__", None) for t in (step, default)]
        axes = [getattr(t, "zerosum_axes", None) for t in (step, default)]
        return codes[0] is codes[1] and axes[0] == axes[1]
    if transforms.kinds(step) != ["interval"]:
        return True
    inputs = [part for part in draw.owner.inputs[1:] if hasattr(part.type, "dims")]
    parameters = [part.data if isinstance(part, Constant) else np.nan for part in inputs]
    ends = default.args_fn(None, None, *map(pt.as_tensor_variable, parameters))
    pairs = zip((step.lower, step.upper), ends, strict=True)
    return all(
        np.all(np.isinf(own.data) if end is None else end.data == own.data) for own, end in pairs
    )


def _is_exchangeable(variable: Any) -> bool:
    """Whether the elements along the last axis are independent draws of one law."""

    def is_shared(parameter: Any) -> bool:
        if isinstance(parameter, Constant) and parameter.ndim:
            return bool((parameter.data == parameter.data[..., :1]).all())
        return all(parameter.type.broadcastable[-1:])

    parameters = families.parameters_of(variable)
    is_plain = getattr(variable.owner.op, "ndim_supp", None) == 0 and parameters
    return bool(is_plain) and all(map(is_shared, parameters))
