"""Quick checks for the mistakes in a model that would otherwise give a wrong answer quietly."""

from collections.abc import Callable

import numpy as np

from cpm_dask.errors import ModelError
from cpm_dask.models.user.calls import VECTORISING, DrawFunction, show
from cpm_dask.models.user.moves import DefaultMove
from cpm_dask.models.user.posterior import VALUES, Posterior
from cpm_dask.models.user.priors import Parameters
from cpm_dask.models.user.space import Space, element_names
from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.target import Stage

_PRIOR_DRAWS = 2000
_PRIOR_LIMIT = 6.0  # Standard errors.


def check_draws_apart(function: DrawFunction, parameters: Parameters) -> Floats:
    """A draw's value must not depend on the other draws, as after a sum over the wrong axis."""
    try:
        together = function(parameters)
        alone = function({name: values[:2] for name, values in parameters.items()})
    except ModelError as error:
        if function.vectorized and isinstance(error.__cause__, ValueError | TypeError | IndexError):
            raise ModelError(f"{error}\n{VECTORISING}") from error.__cause__
        raise
    if alone.shape != together[:2].shape or not np.allclose(
        alone, together[:2], rtol=1e-4, atol=1e-6, equal_nan=True
    ):
        raise ModelError(
            f"{function.label} gives another value for the same draw when it is called again "
            "among other draws. It must not be random, and its sums need an axis that leaves "
            f"the draws apart. {VECTORISING if function.vectorized else ''}"
        )
    return together


def check_prior_density(posterior: Posterior) -> None:
    """Moves that follow a joint prior's density must leave its sampler's draws as they are."""
    flat = DrawFunction(
        "flat", lambda draws: np.zeros(len(next(iter(draws.values())))), True, 2**30
    )
    prior, rng = posterior._replace(likelihood=flat), np.random.default_rng(0)
    move, particles = DefaultMove(prior, None), prior.draw_prior(rng, _PRIOR_DRAWS)
    stage = Stage(1.0, 6, move.fit(rng, prior.draw_prior(rng, _PRIOR_DRAWS), 1.0))
    low, middle, high = np.quantile(particles[:, VALUES], [0.1, 0.5, 0.9], axis=0)

    def features() -> Floats:
        squashed = np.tanh(
            2 * (particles[:, VALUES] - middle) / np.where(high > low, high - low, 1)
        )
        return np.hstack([squashed, squashed**2])

    before = features()
    move.move(rng, particles, stage)
    changes = features() - before
    drifts = np.abs(changes.mean(axis=0)) / (changes.std(axis=0) / np.sqrt(_PRIOR_DRAWS) + 1e-9)
    if drifts.max() > _PRIOR_LIMIT:
        names = [name for b in prior.space.blocks for name in element_names(b.name, b.shape)]
        raise ModelError(
            "The prior's sample and log_density describe different laws: they disagree about "
            f'"{names[drifts.argmax() % len(names)]}" by {drifts.max():.0f} standard errors. '
            "Look for a missing term, or a constraint that is not declared in support."
        )


def check_gradients(posterior: Posterior, x: Floats) -> None:
    """Compare the user's gradients with differences. A wrong one would stall HMC."""
    space = posterior.space
    if posterior.gradient is not None and (
        draw := _mismatch(space, posterior.log_likelihood, posterior.likelihood_gradient, x)
    ):
        raise ModelError(
            f"gradient does not match log_likelihood, for instance at {draw}. It must be the "
            "gradient of the log-likelihood alone, without the prior, with respect to the "
            "parameters as named."
        )
    is_given = space.joint is not None and space.joint.gradient is not None and space.has_density
    if is_given and (draw := _mismatch(space, space.log_prior, space.log_prior_gradient, x)):
        raise ModelError(
            f"The prior's gradient does not match its log_density, for instance at {draw}. It must "
            "be the gradient with respect to the parameters as named."
        )


def _mismatch(
    space: Space,
    function: Callable[[Floats], Floats],
    gradient: Callable[[Floats], Floats],
    x: Floats,
) -> str | None:
    """A draw at which `gradient` is not that of `function`, if that is so at most draws."""
    z, nudge = space.to_free(x), 1e-6 * np.random.default_rng(0).standard_normal(space.free)
    ahead, behind = (space.from_free(z + sign * nudge * (1 + np.abs(z)), x)[0] for sign in (1, -1))
    usable = space.is_inside(ahead) & space.is_inside(behind)
    for end in (ahead, behind):
        usable[usable] = np.isfinite(space.log_prior(end[usable]))
    if not usable.any():
        return None
    x, ahead, behind = x[usable], ahead[usable], behind[usable]
    values = function(ahead)
    seen = values - function(behind)
    stated = (gradient(x) * (ahead - behind)).sum(axis=1)
    is_wrong = np.abs(seen - stated) > 0.01 * np.abs(seen) + 1e-12 * (1 + np.abs(values))
    return show(space.unflatten(x), int(is_wrong.argmax())) if is_wrong.mean() > 0.5 else None
