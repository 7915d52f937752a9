"""Two paths to the posterior that keep away from the prior's dense graphs.

Sweeps follow π_α ∝ q^(1−α) γ^α, from a normalised reference q to γ = prior × likelihood. Column 0
of a particle holds the potential log(γ / q), so Z is still the evidence. Both references have the
prior's factor 1 / I_G, which therefore cancels in the potential. A pilot run chooses between them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.spatial.distance import squareform
from scipy.special import logit, logsumexp, multigammaln

from cpm_dask.models.graph import population
from cpm_dask.models.graph.gaussian import GaussianLikelihood
from cpm_dask.models.graph.joint import Joint
from cpm_dask.models.graph.prior import ALWAYS_EXACT, log_graph_probabilities, log_ratio
from cpm_dask.numerics import cancellation
from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Defaults, Particles, Stage, Target

_PILOT_CHAINS, _PILOT_WARM_UP, _PILOT_STEPS = 8, 80, 60
#: The share of all edges above which the complete graph is the nearer start.
_DENSE = 0.4
#: About the probability that the dense reference gives to all graphs but the complete one.
_NEGLECTED = 1e-6
#: Where most draws are exact, a rare one may cost up to exp(this) times the usual limit.
_PATIENCE = 4.0


class Reference(NamedTuple):
    """What the pilot run found."""

    #: How often each pair of nodes was joined.
    edge_shares: Floats
    #: Whether most of its graphs were too dense for exact draws.
    is_beyond_exact_draws: bool


def fit_reference(rng: Generator, joint: Joint) -> Reference:
    """Run a few chains without the exchange step. Their bias costs efficiency, and nothing else."""
    likelihood, screened = joint.likelihood, joint.prior._replace(exchange=False)
    with cancellation.uncounted_draws():
        chains = joint.draw(rng, np.zeros((_PILOT_CHAINS, len(screened.log_odds)), bool))
        for temperature in np.geomspace(1 / likelihood.rows, likelihood.rows, _PILOT_WARM_UP):
            likelihood.step(rng, chains, screened, min(float(temperature), 1.0))
        shares = np.zeros(len(screened.log_odds))
        for _ in range(_PILOT_STEPS):
            likelihood.step(rng, chains, screened, 1.0)
            shares += joint.edges(chains).mean(axis=0) / _PILOT_STEPS
    bounds = [population.log_acceptance_bound(chain, screened) for chain in chains]
    return Reference(shares, bool(np.median(bounds) < screened.exact_down_to))


def path_from(reference: Reference, model: Target, joint: Joint) -> Target:
    """The target that anneals from this reference to the model's posterior."""
    if reference.is_beyond_exact_draws:
        joint = Joint(joint.prior._replace(exact_down_to=math.inf), joint.likelihood)
        if reference.edge_shares.mean() > _DENSE and isinstance(
            joint.likelihood, GaussianLikelihood
        ):
            return FromCompleteGraph(model, joint, joint.likelihood)
    else:
        limit = joint.prior.exact_down_to - _PATIENCE
        joint = Joint(joint.prior._replace(exact_down_to=limit), joint.likelihood)
    return FromFittedEdges(model, joint, reference.edge_shares)


class _Path(Target):
    """A model's statistics, with other first particles, moves and potential."""

    def __init__(self, model: Target, joint: Joint) -> None:
        self.names = model.names
        self._model, self._joint = model, joint
        self._log_graph_prior = log_graph_probabilities(joint.prior)

    def describe(self) -> dict[str, Any]:
        return self._model.describe()

    def statistics(self, particles: Particles) -> Floats:
        return self._model.statistics(particles)

    def mixing_statistics(self, particles: Particles) -> Floats:
        """None: the potential holds the graph's part already."""
        return particles[:, :0]

    def defaults(self) -> Defaults:
        return self._model.defaults()._replace(adapt_particles=256, rejection_start=None)


class FromFittedEdges(_Path):
    """q(G, K) = p₀(G) p(K | G), where p₀ has independent edges with the pilot's probabilities.

    The potential is log(p(G) L / p₀(G)). Graphs on the way are as sparse as the posterior's.
    """

    def __init__(self, model: Target, joint: Joint, edge_shares: Floats) -> None:
        super().__init__(model, joint)
        # Every graph keeps a chance, whatever the pilot saw.
        self._chances = np.clip(edge_shares, 0.05 / joint.nodes, 0.98)
        self._log_odds = logit(self._chances)
        self._log_empty = float(np.log1p(-self._chances).sum())

    def draw_prior(self, rng: Generator, count: int) -> Particles:
        particles = self._joint.draw(rng, rng.random((count, len(self._chances))) < self._chances)
        self._add_graph_potential(particles)
        return particles

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        prior = self._joint.prior._replace(
            log_odds=stage.temperature * self._joint.prior.log_odds,
            edge_log_odds=squareform((1 - stage.temperature) * self._log_odds),
            flip_chance=self._flip_chance(stage.temperature),
        )
        for _ in range(stage.steps):
            self._joint.likelihood.step(rng, particles, prior, stage.temperature)
        if stage.steps:
            self._add_graph_potential(particles)

    def _flip_chance(self, temperature: float) -> float:
        """Flips are the costly part of a step, the more so on a large graph."""
        if temperature == 1 and self._joint.nodes > ALWAYS_EXACT:
            return 0.4  # Final moves would otherwise take most of a sweep's time.
        return min(0.2 + temperature, 1.0)  # The graph's law changes little until α nears 1.

    def _add_graph_potential(self, particles: Particles) -> None:
        edges = self._joint.edges(particles)
        log_reference = self._log_empty + np.einsum("pe,e->p", edges, self._log_odds)
        particles[:, LOG_LIKELIHOOD] += self._log_graph_prior[edges.sum(axis=1)] - log_reference


class FromCompleteGraph(_Path):
    """q ∝ γ exp(−a m), for m missing edges: the posterior, with a penalty that annealing lifts.

    The penalty a is so large that q is all but the Wishart posterior on the complete graph, whose
    constant Z₀ is known. First particles come from that law, and so count as approximate draws.

    The potential log Z₀ + a m would be equal for all of them, and the adaptation would see no need
    for temperatures. So a variable x goes from N(0, 1) to N(c, 1) alongside, and adds c x − c²/2.
    """

    def __init__(self, model: Target, joint: Joint, likelihood: GaussianLikelihood) -> None:
        super().__init__(model, joint)
        prior, count = joint.prior, joint.nodes
        degrees, rate = likelihood.tempered_law(prior, 1.0)
        self._degrees = degrees + count - 1
        self._scale = np.linalg.inv(rate)
        self._log_constant = (
            self._log_graph_prior[-1]
            + _log_wishart_constant(degrees, rate)
            - _log_wishart_constant(prior.delta, np.eye(count))
            - likelihood.rows * count / 2 * math.log(2 * math.pi)
        )
        # The posterior odds of dropping (i, j) are largest if their partial correlation is zero.
        log_spreads = 0.5 * np.log(np.diag(self._scale))
        log_odds = 2 * logsumexp(-log_spreads) - math.log(2) - prior.log_odds[-1]
        log_odds -= np.diff(log_ratio(np.array([prior.delta, degrees]) + count - 2))[0]
        self._penalty = max(float(log_odds), 0.0) - math.log(_NEGLECTED)
        self._shift = self._penalty / 2

    def draw_prior(self, rng: Generator, count: int) -> Particles:
        draws = stats.wishart.rvs(self._degrees, self._scale, count, rng)
        particles = np.empty((count, 1 + self._joint.nodes + len(self._joint.prior.log_odds)))
        particles[:, LOG_LIKELIHOOD + 1 :] = draws[..., *np.triu_indices(self._joint.nodes)]
        cancellation.note_draws(count, count)
        self._write_potential(rng, particles, 0.0)
        return particles

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        prior = self._joint.prior
        prior = prior._replace(log_odds=prior.log_odds + (1 - stage.temperature) * self._penalty)
        for _ in range(stage.steps):
            self._joint.likelihood.step(rng, particles, prior, 1.0)
        self._write_potential(rng, particles, stage.temperature)

    def _write_potential(self, rng: Generator, particles: Particles, temperature: float) -> None:
        missing = (~self._joint.edges(particles)).sum(axis=1)
        x = rng.normal(temperature * self._shift, size=len(particles))
        particles[:, LOG_LIKELIHOOD] = (
            self._log_constant + self._penalty * missing + self._shift * (x - self._shift / 2)
        )


def _log_wishart_constant(degrees: float, rate: Floats) -> float:
    """log I_G for the complete graph."""
    count = len(rate)
    half = (degrees + count - 1) / 2
    return float(
        half * (count * math.log(2) - np.linalg.slogdet(rate)[1]) + multigammaln(half, count)
    )
