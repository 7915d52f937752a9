"""The inner moves of a user's model: the default, the user's own, and coupled HMC."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from cpm_dask.errors import ModelError
from cpm_dask.models.user.calls import call
from cpm_dask.models.user.hamiltonian import Hamiltonian, Leapfrog
from cpm_dask.models.user.metropolis import Shape, Walker, fit_shape, fit_strides, integer_step
from cpm_dask.models.user.posterior import VALUES, Posterior
from cpm_dask.models.user.priors import Parameters
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import poll
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Particles, Stage

MoveFunction = Callable[[Generator, Parameters, float], Mapping[str, ArrayLike]]
CoupledMoveFunction = Callable[
    [Generator, Parameters, Parameters, float],
    tuple[Mapping[str, ArrayLike], Mapping[str, ArrayLike]],
]


class InnerMove(Protocol):
    """The part of a `Target` that moves particles."""

    def fit(self, rng: Generator, particles: Particles, temperature: float) -> Any:
        """`Target.fit_proposal`."""
        return None

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        """`Target.move`."""

    def couple(self, rng: Generator, first: Particles, second: Particles, stage: Stage) -> bool:
        """`Target.coupled_move`; or do nothing and return False, for common random numbers."""
        return False


class Proposal(NamedTuple):
    """What the default move freezes at one temperature. A part that is not needed is None."""

    shape: Shape | None
    strides: Floats | None
    leapfrog: Leapfrog | None


class DefaultMove(InnerMove):
    """In each step: HMC if there is a gradient, a continuous step, and an integer step."""

    def __init__(self, posterior: Posterior, hamiltonian: Hamiltonian | None) -> None:
        self._posterior, self._hamiltonian = posterior, hamiltonian

    def fit(self, rng: Generator, particles: Particles, temperature: float) -> Proposal:
        space = self._posterior.space
        shape = fit_shape(rng, self._posterior, particles, temperature) if space.free else None
        strides = fit_strides(self._posterior, particles) if len(space.discrete) else None
        if shape is None or self._hamiltonian is None:
            return Proposal(shape, strides, None)
        return Proposal(shape, strides, self._hamiltonian.fit(rng, particles, shape, temperature))

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        shape, strides, leapfrog = stage.proposal
        walker = shape and Walker(self._posterior, particles, shape, stage.temperature)
        for _ in range(stage.steps):
            poll()
            if leapfrog and self._hamiltonian:
                self._hamiltonian.step(rng, walker, leapfrog)
            if walker:
                walker.step(rng)
            if strides is not None:
                integer_step(rng, self._posterior, particles, strides, stage.temperature)


class OwnMove(InnerMove):
    """The user's move, and the user's coupling of it if there is one."""

    def __init__(
        self, posterior: Posterior, move: MoveFunction, coupled: CoupledMoveFunction | None
    ) -> None:
        self._posterior, self._move, self.coupled = posterior, move, coupled

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        state = self._read(particles)
        for _ in range(stage.steps):
            poll()
            state = self._checked(
                call("move", self._move, rng, state, stage.temperature), particles
            )
        self._refresh(particles)

    def couple(self, rng: Generator, first: Particles, second: Particles, stage: Stage) -> bool:
        if self.coupled is None:
            return False
        left, right = self._read(first), self._read(second)
        for _ in range(stage.steps):
            poll()
            moved = call("coupled_move", self.coupled, rng, left, right, stage.temperature)
            if not isinstance(moved, tuple | list) or len(moved) != 2:
                raise ModelError("coupled_move must return two dicts, one for each chain.")
            left, right = self._checked(moved[0], first), self._checked(moved[1], second)
        self._refresh(first)
        self._refresh(second)
        return True

    def _read(self, particles: Particles) -> Parameters:
        parameters = self._posterior.space.unflatten(particles[:, VALUES])
        return {name: values.copy() for name, values in parameters.items()}

    def _checked(self, output: Any, particles: Particles) -> Parameters:
        """Write a move's output into the particles, and give it back for the next step."""
        space = self._posterior.space
        x = space.flatten(output, "The move", len(particles))
        space.require_support(x, "The move")
        for block in space.blocks:
            if block.dtype.kind != "f" and (x[:, block.columns] % 1).any():
                raise ModelError(f'The move gave the discrete parameter "{block.name}" a fraction.')
        particles[:, VALUES] = x
        return self._read(particles)

    def _refresh(self, particles: Particles) -> None:
        particles[:, LOG_LIKELIHOOD] = self._posterior.log_likelihood(particles[:, VALUES])


class CoupledHamiltonian(InnerMove):
    """Heng and Jacob's kernel. HMC on common random numbers draws two chains together, and now
    and then a tiny, maximally coupled random-walk step lets them meet."""

    WALK_CHANCE = 1 / 20
    WALK_SCALE = 1e-3  # In units of the posterior's spread.

    def __init__(self, posterior: Posterior, hamiltonian: Hamiltonian) -> None:
        self._posterior, self._hamiltonian = posterior, hamiltonian

    def fit(self, rng: Generator, particles: Particles, temperature: float) -> Proposal:
        shape = fit_shape(rng, self._posterior, particles, temperature)
        leapfrog = self._hamiltonian.fit(rng, particles, shape, temperature)
        if temperature == 1:
            leapfrog = self._most_contracting(rng, particles, shape, leapfrog)
        return Proposal(shape, None, leapfrog)

    def _most_contracting(
        self, rng: Generator, particles: Particles, shape: Shape, leapfrog: Leapfrog
    ) -> Leapfrog:
        """Try trajectories on pilot pairs, for one near half a period does not contract."""
        chosen = rng.integers(len(particles), size=(2, 64))
        inverse = np.linalg.inv(leapfrog.factor)

        def log_distance(candidate: Leapfrog) -> float:
            walkers = [Walker(self._posterior, particles[rows], shape, 1.0) for rows in chosen]
            for seed in rng.integers(2**63, size=4):
                for walker in walkers:
                    self._hamiltonian.step(np.random.default_rng(seed), walker, candidate)
            apart = np.linalg.norm((walkers[0].z - walkers[1].z) @ inverse, axis=1)
            return float(np.log(apart + self.WALK_SCALE).mean())

        step_size, leaps, factor = leapfrog
        halves = (leaps // 2 + 1, leaps, 3 * leaps // 2 + 1, 2 * leaps, 3 * leaps)
        others = [Leapfrog(step_size / 2, count, factor) for count in halves]
        return min([leapfrog, *others], key=log_distance)

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        self._run(rng, [particles], stage)

    def couple(self, rng: Generator, first: Particles, second: Particles, stage: Stage) -> bool:
        self._run(rng, [first, second], stage)
        return True

    def _run(self, rng: Generator, chains: list[Particles], stage: Stage) -> None:
        shape, _, leapfrog = stage.proposal
        for _ in range(stage.steps):
            poll()
            walks = rng.random(len(chains[0])) < self.WALK_CHANCE
            for rows in (walks, ~walks):
                if not rows.any():
                    continue
                walkers = [
                    Walker(self._posterior, c[rows], shape, stage.temperature) for c in chains
                ]
                if rows is walks:
                    self._walk(rng, walkers, self.WALK_SCALE * leapfrog.factor)
                else:
                    seed = rng.integers(2**63)
                    for walker in walkers:
                        self._hamiltonian.step(np.random.default_rng(seed), walker, leapfrog)
                for chain, walker in zip(chains, walkers, strict=True):
                    chain[rows] = walker.particles

    def _walk(self, rng: Generator, walkers: list[Walker], factor: Floats) -> None:
        """Random-walk proposals, coupled by reflection."""
        first, count = walkers[0], len(walkers[0].z)
        noise = rng.standard_normal(first.z.shape)
        proposals = [first.z + noise @ factor]
        for second in walkers[1:]:
            gap = np.linalg.solve(factor.T, (first.z - second.z).T).T
            squares, along = np.square(gap).sum(axis=1), (noise * gap).sum(axis=1)
            meets = -rng.standard_exponential(count) <= -along - squares / 2
            mirrored = noise - 2 * (along / squares)[:, None] * gap
            proposals.append(np.where(meets[:, None], proposals[0], second.z + mirrored @ factor))
        threshold = -rng.standard_exponential(count)
        for walker, proposal in zip(walkers, proposals, strict=True):
            walker.offer(proposal, threshold)
