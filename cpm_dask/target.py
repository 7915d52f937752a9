"""The contract between the sampler and a model.

A population of particles is one C-ordered float64 matrix with a row for each particle. Column 0
caches the potential, which the path tempers: from the prior, the log-likelihood. The other columns
are the target's own. Resampling is then one `take`, and two particles are equal when their rows
are. A population may hold many independent sweeps, so a target treats each row on its own. It keeps
no mutable state, because threads share it.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.selection import chosen_columns
from cpm_dask.settings import Options, Settings

Particles = Floats

POTENTIAL = 0
#: Any other setting asks for sweeps.
_OF_ANY_METHOD = ("seed", "burn_in", "length", "lag", "max_steps", "draws_mb", "var_names")
_SECONDS_WITHOUT_A_BUDGET = 900.0


class Stage(NamedTuple):
    """One temperature α_s, with its count of inner steps m_s and its frozen proposal."""

    temperature: float
    steps: int
    proposal: Any = None


class Defaults(NamedTuple):
    """A target's values for the settings that the user leaves open."""

    adapt_particles: int = 4096
    adapt_ess: float = 0.7
    adapt_correlation: float = 0.7
    #: The least and the most particles that tuning may choose.
    particles: tuple[int, int] = (128, 8192)
    #: Start from α₀ > 0 by rejection sampling: an upper bound on the log-likelihood, and the
    #: share of prior draws to accept.
    rejection_start: tuple[float, float] | None = None
    #: Largest batch of particles for one call of `move`, over sweeps that run side by side.
    batch_particles: int = 4096
    #: The fewest final moves; None for the steps that decorrelate the particles at α = 1.
    least_final_moves: int | None = None
    #: The likelihood calls that fitting a reference may take, when there is no budget.
    adapt_calls: int = 4_000_000
    #: The calls that were spent on reading the model.
    import_calls: int = 0
    #: Temperatures that Algorithm 1 may not step over, where its particles cannot show the need.
    ladder: tuple[float, ...] = ()
    #: For a target that `runs_chains`, its steps in one outer step.
    block_steps: int = 1


class ReferenceFit(NamedTuple):
    """The outcome of one round of fitting a reference. Its parts must pickle without the model."""

    #: What the next round goes on from; None after the last round.
    state: Any = None
    #: For `with_reference`, after the last round.
    reference: Any = None
    #: Whether sweeps do better from this reference than from the prior.
    is_better: bool = False
    #: A rough log evidence from the path from the prior, to check the fitted path against.
    prior_log_evidence: float | None = None
    #: Why there can be no reference, if there cannot.
    obstacle: str | None = None
    #: Why some of the posterior may be missed: `Schedule.doubts`.
    doubts: tuple[tuple[str, str], ...] = ()
    #: Whether it fits so poorly that only well-mixing moves can make up for it.
    needs_mixing: bool = False
    #: Where importance sampling will not do: the chains from which long runs are planned.
    warm_up: Any = None
    #: Why sweeps from this reference give no evidence, if they give none.
    no_evidence: str | None = None
    notices: tuple[str, ...] = ()


class Target(ABC):
    """A prior, a likelihood, a move at each temperature, and the statistics to estimate.

    The first four methods are all that the paper needs. The rest declare what more it can do.
    """

    #: One name for each column of `statistics`.
    names: tuple[str, ...]
    #: Whether it has `improve_reference` and `with_reference`.
    fits_reference = False
    #: Whether it has `draw_starts` and `run_chains`, so a direct coupling needs no tempering.
    runs_chains = False
    #: Whether it calls a user's functions, so that each thread needs a copy of its own.
    calls_user = False

    @property
    def is_deferred(self) -> bool:
        """Whether it is made at its first use, and then checks itself."""
        return False

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """JSON for the store: a short "kind", and whatever a reader of results needs."""

    @abstractmethod
    def draw_prior(self, rng: Generator, count: int) -> Particles:
        """Draw independent particles from the prior, with their log-likelihoods."""

    @abstractmethod
    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        """Take `stage.steps` MCMC steps in place, leaving the tempered posterior invariant."""

    @abstractmethod
    def statistics(self, particles: Particles) -> Floats:
        """The values whose posterior means are wanted, with a row for each particle."""

    def fit_proposal(self, rng: Generator, particles: Particles, temperature: float) -> Any:
        """Fit `Stage.proposal` to equally weighted particles, which are left as they are."""
        return None

    def coupled_move(
        self, rng: Generator, first: Particles, second: Particles, stage: Stage
    ) -> None:
        """Move both populations in place, row beside row; alone, each follows `move`.

        The caller keeps equal rows equal by itself. The default is common random numbers.
        """
        seed = rng.integers(2**63, size=2)
        self.move(np.random.default_rng(seed), first, stage)
        self.move(np.random.default_rng(seed), second, stage)

    def defaults(self) -> Defaults:
        """Settings that suit this target."""
        return Defaults()

    def check(self) -> None:
        """Raise a `ModelError` for any mistake that a few quick calls can show."""
        return

    def probe(self, rng: Generator, count: int) -> dict[str, Floats]:
        """For a fingerprint: draws and each function's values, by a name fit for an error."""
        particles = self.draw_prior(rng, count)
        return {
            "the prior's draws": np.delete(particles, POTENTIAL, axis=1),
            "the log-likelihood": particles[:, POTENTIAL],
            "the statistics": self.statistics(particles),
        }

    def doubts(self, rng: Generator, draws: Particles) -> tuple[tuple[str, str], ...]:
        """Warnings, as (code, message), from draws near the posterior. It may also raise."""
        return ()

    def warm_up_target(self) -> "Target | None":
        """If this is too costly to warm up with, a cheap one with the same compiled functions."""
        return None

    def mixing_statistics(self, particles: Particles) -> Floats:
        """The f_j of Algorithm 1, beside the potential: the moves must decorrelate them."""
        return self.statistics(particles)

    def log_evidence_factors(self, rng: Generator, sweeps: int, count: int) -> Floats:
        """For each sweep of `count` particles, the log of an unbiased estimate of what Z lacks."""
        return np.zeros(sweeps)

    def compiled_sweep(self, stages: tuple[Stage, ...], particles: int) -> Any:
        """A whole conditional `Sweep` in compiled code; None if it would not poll often enough."""
        return None

    def direct_coupling(self, method: str) -> "Target | None":
        """The target whose `coupled_move` at temperature 1 makes two plain chains meet, if any."""
        return None

    def direct_method(self, seconds: float) -> tuple[str, str] | None:
        """If sweeps need more than these seconds of all cores: the method, and why it is chosen."""
        return None

    def draw_starts(self, rng: Generator, count: int) -> Particles:
        """Dispersed states, from which plain chains reach the posterior."""
        raise NotImplementedError

    def run_chains(self, rng: Generator, starts: Particles, steps: int) -> Floats:
        """Move one state, or two coupled ones, at temperature 1. Gives chain × step × column."""
        raise NotImplementedError

    def run(self, rng: Generator, particles: Particles, count: int, leaders: Integers) -> Any:
        """For long runs: a `Stretch` of `count` transitions of the kernel that was frozen."""
        raise NotImplementedError

    def improve_reference(self, rng: Generator, state: Any, *, is_required: bool) -> ReferenceFit:
        """One round of fitting q; `state` is None in the first. The user may have required q."""
        raise NotImplementedError

    def with_reference(self, reference: Any) -> "Target":
        """The target whose prior is q, and whose potential is log (prior × likelihood / q)."""
        raise NotImplementedError


def target_for_method(target: Target, method: str) -> Target:
    """The target that runs under this value of the setting `method`."""
    if method == "particle":
        return target
    if direct := target.direct_coupling(method):
        return direct
    raise InputError(f'This model has no direct coupling "{method}". Leave method at "particle".')


def choose_method(model: Target, options: Options, seconds: float | None) -> tuple[Settings, str]:
    """The settings, with the method if it was left open; and the reason, if that is a direct one.

    `seconds` is the budget times the cores. Without one, the choice rests on the model alone.
    """
    given = Settings.parse(options)
    is_open = all(value is None or name in _OF_ANY_METHOD for name, value in options.items())
    allowed = _SECONDS_WITHOUT_A_BUDGET if seconds is None else seconds
    if is_open and (choice := model.direct_method(allowed)):
        return replace(given, method=choice[0]), choice[1]
    return given, ""


def require_settings_fit(model: Target, given: Settings) -> None:
    """Refuse settings that this model has no use for."""
    target_for_method(model, given.method)
    chosen_columns(model.names, given.var_names)
    if given.reference == "fitted" and not model.fits_reference:
        raise InputError(
            'This model has no fitted reference. Leave reference out, or give "prior".'
        )


def require_target(model: object) -> Target:
    """`model`, if it is one and passes its own checks."""
    if not isinstance(model, Target):
        if library := {"pymc": "PyMC", "bambi": "bambi"}.get(type(model).__module__.split(".")[0]):
            raise InputError(
                f"Pass cpm_dask.from_{library.lower()}(model), and not the {library} model itself."
            )
        raise InputError(
            f"Expected a cpm_dask.Model or one of cpm_dask.models, not {type(model).__name__}."
        )
    model.check()
    return model
