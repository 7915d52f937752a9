"""`Model`: a prior and a likelihood, as the user writes them."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self, cast

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import stats

from cpm_dask.adaptation.prior_path import PriorPath
from cpm_dask.density.calls import Parameters, draw_functions
from cpm_dask.density.log_density import LIKELIHOOD, VALUES
from cpm_dask.errors import InputError, ModelError
from cpm_dask.frontends.description import Description, Variable
from cpm_dask.frontends.model import checks
from cpm_dask.frontends.model.atom_mass import weigh_atoms
from cpm_dask.frontends.model.caveats import Caveat, describe_caveats
from cpm_dask.frontends.model.density import PriorTimesLikelihood
from cpm_dask.frontends.model.own_move import CoupledMoveFunction, MoveFunction, OwnMove
from cpm_dask.frontends.model.priors import Prior
from cpm_dask.frontends.model.starts import Starts, outside, read_starts
from cpm_dask.frontends.moved import restore
from cpm_dask.numerics.arrays import Floats
from cpm_dask.settings import MAX_PARTICLES, true_or_false, whole_number
from cpm_dask.target import Defaults, Particles, Stage, Target, require_target

_BATCH_STATISTICS = 2**20
_PROBE_DRAWS = 7
_STATISTIC_DRAWS = 64  # An indicator seldom changes, even if it mixes draws.
_MOVED_DRAWS = 64  # A move may leave most draws as they are.
_RARE_DRAWS = 256  # For a draw at which the data are possible, if the first have none.
_IN_A_PLANE = (
    "The joint prior's draws lie in a plane, so its density has no constant. Give only the "
    "parameters that are free, and work out the others in the likelihood."
)
_JITTER = "{} differs slightly from call to call, so a seed does not fix the result."
_UNREACHED = (
    'Draws that lie on the point mass of "{}" never move, and too few of the prior\'s own fit the '
    "data, so its share of the posterior may be far too low."
)


class Model(PriorPath):
    """A Bayesian model. Every parameter's posterior mean is estimated, and every statistic's.

    Functions are given a dict of arrays, each with n draws on its first axis.

    Args:
        prior: A SciPy distribution, an `Ordered` or a fixed number for each name; or a `Prior`.
        log_likelihood: The draws to n values, each finite or -inf.
        statistics: Further functions of the draws, each to an array of shape (n, ...).
        gradient: The draws to a dict with the log-likelihood's gradient for each continuous
            parameter. With it, the moves include HMC.
        move: `(rng, draws, temperature)` to new draws: an MCMC step, for each draw on its own,
            that keeps prior × likelihood ** temperature. It replaces the default moves.
        coupled_move: `(rng, draws, other_draws, temperature)` to a pair of new draws, each of
            which follows `move`. The default is common random numbers.
        vectorized: False if `log_likelihood`, `statistics` and `gradient` take one draw at a time.
        batch_size: The most draws in one call to those. There are fewer if `log_likelihood`
            would allocate more than 128 MB.
    """

    def __init__(
        self,
        prior: Mapping[str, Any] | Prior,
        log_likelihood: Callable[[Parameters], ArrayLike],
        statistics: Mapping[str, Callable[[Parameters], ArrayLike]] | None = None,
        *,
        gradient: Callable[[Parameters], Mapping[str, ArrayLike]] | None = None,
        move: MoveFunction | None = None,
        coupled_move: CoupledMoveFunction | None = None,
        vectorized: bool = True,
        batch_size: int = 1024,
    ) -> None:
        size = whole_number("batch_size", batch_size, 1, MAX_PARTICLES)
        given = {"log_likelihood": log_likelihood, "gradient": gradient, "move": move}
        functions, derived = draw_functions(given, statistics, vectorized, size)
        self._own = density = PriorTimesLikelihood(prior, functions, derived)
        if gradient is not None and (move is not None or not density.size):
            raise ModelError("gradient serves the default moves of continuous parameters only.")
        self._move: OwnMove | None = None
        if move is not None:
            self._move = OwnMove(density, move, coupled_move)
        elif coupled_move is not None:
            raise ModelError("coupled_move needs the move that it couples: pass move too.")
        else:
            density.require_prior_density()
        super().__init__(density, self._move)
        # `check` learns the statistics' shapes, and so the names.
        self.names: tuple[str, ...] = ()
        self._description = Description(density.variables).to_json()

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state) if "posterior" in state else vars(self).update(state)

    def __repr__(self) -> str:
        shapes = self.describe()["parameters"].items()
        return f"Model({', '.join(f'{name}{shape or str()}' for name, shape in shapes)})"

    def with_hints(self, *, starts: Starts = (), slow: bool = False) -> Self:
        """The same model, with hints for the adaptation. They cannot change the posterior.

        Args:
            starts: Points to climb from in the search for modes, beside its own: a dict with
                values for some of the parameters, or a list of such dicts.
            slow: True if one draw takes milliseconds or more. The adaptation then makes few calls,
                and spreads them over all workers.
        """
        twin, density = object.__new__(type(self)), copy.copy(self.density)
        with np.errstate(all="ignore"):
            placed = [self._place(s) for s in read_starts(starts, self.describe()["parameters"])]
            for number, x in enumerate(placed):
                if not density.log_likelihood(x[None])[0] > -np.inf:
                    raise InputError(f"The density is zero at start {number}.")
        density.hints = (*density.hints, *placed)
        density.batch_size = None if true_or_false("slow", slow) else density.batch_size
        vars(twin).update(vars(self))
        PriorPath.__init__(twin, density, self._own_move)
        return twin

    def with_data(self, /, **data: Any) -> "Model":
        """The same PyMC, NumPyro or Stan model with other data, whose count of rows may differ.

        Each keyword names a `pm.Data`, an argument of the NumPyro function, or a variable of Stan's
        data block. What is not given stays as it is, and so does this model.
        """
        raise InputError(
            "This model does not know its data. with_data is for the one that from_pymc, "
            "from_numpyro or from_stan returned in this process. Make a model for each data set."
        )

    def _place(self, start: Mapping[str, Floats]) -> Floats:
        """Values x with these among them. The rest are those of the likeliest of a few draws."""
        x = self._own.sample(np.random.default_rng(0), _PROBE_DRAWS)
        for block in self._own.blocks:
            if block.name in start:
                x[:, block.columns] = start[block.name]
        x = x[self._own.is_inside(x)]
        if not len(x := x[self._own.log_prior(x) > -np.inf] if len(x) else x):
            raise outside('" or "'.join(start))
        return np.asarray(x[self._own.log_likelihood(x).argmax()])

    def arviz_groups(self, posterior: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
        """For `Result.to_arviz`. Only an imported model knows its data."""
        raise InputError(
            "This model does not know its data. Give to_arviz the one that from_pymc, from_bambi, "
            "from_numpyro or from_stan returned in this process, or none."
        )

    def describe(self) -> dict[str, Any]:
        return self._description

    def defaults(self) -> Defaults:
        usual, most = super().defaults(), max(1, _BATCH_STATISTICS // max(len(self.names), 1))
        return usual._replace(batch_particles=min(usual.batch_particles, most))

    def check(self) -> None:
        space = self._own
        with np.errstate(all="ignore"):
            x = space.sample(np.random.default_rng(0), _PROBE_DRAWS)
            first = checks.check_likelihood(space.function, space.unflatten(x))
            size = space.function.within_memory(space.unflatten(x)).batch_size
            for density in (space, cast(PriorTimesLikelihood, self.density)):  # Hints make a copy.
                density.limit_batches(size)
            again = space.rows(x)[:, LIKELIHOOD]
            possible, repeats = x[again > -np.inf], [(space.function, first.ravel(), again)]
            draws = space.unflatten(space.sample(np.random.default_rng(0), _STATISTIC_DRAWS))
            derived = []
            for name, function in space.statistic_functions.items():
                first = checks.check_draws_apart(function, draws)
                derived.append(Variable(name, first.shape[1:]))
                repeats.append((function, first, function(draws)))
            description = Description(space.variables, derived)
            self.names = description.names()
            caveats = list(space.caveats)
            if space.joint is not None:
                checks.check_joint_prior(space, space.uses_prior_density)
                if space.uses_prior_density and checks.lies_in_a_plane(space):
                    caveats.append(Caveat(_IN_A_PLANE, "no_evidence"))
            checks.check_gradients(space, x)
            caveats += self._try_own_move(possible) + [
                Caveat(_JITTER.format(function.label))
                for function, first, again in repeats
                if not np.allclose(first, again, rtol=1e-12, atol=0, equal_nan=True)
            ]
        self._description = description._replace(entries=describe_caveats(caveats)).to_json()

    def _try_own_move(self, possible: Floats) -> list[Caveat]:
        """A move is called only where the data are possible, as they are at these draws."""
        if self._move is None:
            return []
        if not len(possible):
            x = self._own.sample(np.random.default_rng(1), _RARE_DRAWS)
            possible = x[self._own.log_likelihood(x) > -np.inf]
        if len(possible):
            self._move.follow_rng(possible[np.arange(_MOVED_DRAWS) % len(possible)])
        return self._move.caveats

    def probe(self, rng: Generator, count: int) -> dict[str, Floats]:
        """Each value comes after those that it depends on, so the first change is the cause."""
        space = self._own
        with np.errstate(all="ignore"):
            particles = space.rows(space.repeatable_sample(rng, count))
            x = particles[:, VALUES]
            found = {f'the prior\'s draws of "{b.name}"': x[:, b.columns] for b in space.blocks}
            inside = x[space.is_inside(x)]
            if space.uses_prior_density:
                found["the prior's density"] = space.log_prior(inside)
            if space.joint_gradient is not None:
                found["the prior's gradient"] = space.log_prior_gradient(inside)
            found["the log-likelihood"] = particles[:, LIKELIHOOD]
            for function in space.statistic_functions.values():
                found[function.label.replace("The", "the", 1)] = function(space.unflatten(x))
            # A run asks for gradients and moves only where the data are possible.
            possible = particles[np.isfinite(particles[:, LIKELIHOOD]) & space.is_inside(x)]
            if len(possible) and space.has_gradient:
                found["the gradient"] = space.likelihood_gradient(possible[:, VALUES])
            if len(possible) and self._move is not None and not self._move.caveats:
                self.move(rng, possible, Stage(temperature=0.5, steps=1))
                found["the move"] = possible[:, VALUES]
        return found

    def doubts(self, rng: Generator, draws: Particles) -> tuple[tuple[str, str], ...]:
        with np.errstate(all="ignore"):
            name = weigh_atoms(self._own, self._own).unreached if self._own.atoms else None
        return (("point_mass", _UNREACHED.format(name)),) if name else ()

    def warm_up_target(self) -> Target:
        return require_target(Model({"x": stats.uniform()}, lambda draws: 100 * draws["x"]))
