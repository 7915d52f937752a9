"""The Gaussian graphical model of the paper's Section 6.

Rows are independent N(0, K⁻¹). The precision matrix K is zero wherever the graph G has no edge, and
given G it is G-Wishart W_G(δ, I). Every graph is allowed, decomposable or not.
"""

from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
from numpy.random import Generator

from cpm_dask import tables
from cpm_dask.errors import InputError
from cpm_dask.models.graph import population
from cpm_dask.models.graph.gibbs import Wishart
from cpm_dask.models.graph.nodes import MAX_NODES
from cpm_dask.models.graph.prior import make_prior
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiled_random import new_streams
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Defaults, Particles, Stage, Target

_KERNELS = {"column": population.step_by_columns, "edge": population.step_by_edges}

# The moves update K⁻¹ in place, with errors that grow as the square of this variance inflation.
_MAX_INFLATION = 1e6
# They also square entries of Y'Y.
_MAX_VALUE = 1e50


class GaussianGraph(Target):
    """Which columns of a table are dependent, given all the others?

    The statistics are `edge[a,b]`, whose mean is the probability of that edge, and
    `precision[a,b]`, on the scale of the transformed table.

    Args:
        table: A DataFrame or an array, with a column for each node: from 2 to 60.
        graph_prior: "size" is the paper's: a geometric number of edges, about as many as nodes,
            and all graphs of one size alike. "uniform" makes all graphs alike. A number is the
            probability of each edge, independently.
        transform: "standardize", "quantile" (the paper's), "center" or "none".
        kernel: "column" redraws a node's edges together. "edge" is the paper's slower step.
        exchange: False approximates the prior's normalising constants. That is faster, and biased.
        delta: The degrees of freedom δ of the prior on K, above 2.
    """

    def __init__(
        self,
        table: Any,
        *,
        graph_prior: str | float = "size",
        transform: str = "standardize",
        kernel: str = "column",
        exchange: bool = True,
        delta: float = 3.0,
    ) -> None:
        if kernel not in tuple(_KERNELS):
            raise InputError(f'kernel must be "column" or "edge", not {kernel!r}.')
        table = _checked_table(table)
        #: The table's column names.
        self.nodes = table.names
        self._prior = make_prior(len(self.nodes), graph_prior, delta, exchange)
        self._data = _summarise(tables.transform(table, transform).values, self.nodes)
        self._options = {
            "graph_prior": graph_prior if isinstance(graph_prior, str) else float(graph_prior),
            "transform": transform,
            "kernel": kernel,
            "exchange": self._prior.exchange,
            "delta": self._prior.delta,
        }
        self._kernel = kernel
        first, second = np.triu_indices(len(self.nodes))
        self._edge_columns = LOG_LIKELIHOOD + 1 + np.flatnonzero(first != second)
        labels = [_label(name) for name in self.nodes]
        self.names = (
            *(f"edge[{a},{b}]" for a, b in combinations(labels, 2)),
            *(f"precision[{a},{b}]" for a, b in combinations_with_replacement(labels, 2)),
        )

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._options.items())
        return f"GaussianGraph(<{self._data.rows:.0f} × {len(self.nodes)} table>, {options})"

    def describe(self) -> dict[str, Any]:
        shape = {"nodes": list(self.nodes), "rows": int(self._data.rows)}
        return {"kind": "ggm", **shape, **self._options}

    def draw_prior(self, rng: Generator, count: int) -> Particles:
        particles = np.empty((count, 1 + len(self._edge_columns) + len(self.nodes)))
        streams = new_streams(rng, count)
        population.apply(population.draw_from_prior, streams, particles, self._data, self._prior)
        return particles

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        law = Wishart(
            degrees=self._prior.delta + stage.temperature * self._data.rows,
            rate=np.eye(len(self.nodes)) + stage.temperature * self._data.scatter,
        )
        kernel = _KERNELS[self._kernel]
        for _ in range(stage.steps):
            streams = new_streams(rng, len(particles))
            population.apply(kernel, streams, particles, self._data, self._prior, law)

    def statistics(self, particles: Particles) -> Floats:
        return np.hstack([self._edges(particles), particles[:, LOG_LIKELIHOOD + 1 :]])

    def mixing_statistics(self, particles: Particles) -> Floats:
        """The number of edges, as in the paper."""
        counts: Floats = self._edges(particles).sum(axis=1, keepdims=True, dtype=np.float64)
        return counts

    def defaults(self) -> Defaults:
        # Dense graphs from the tail of the size-based prior are costly to move, and a slightly
        # positive α₀ removes them. The other priors have no such tail.
        has_dense_tail = self._options["graph_prior"] == "size" and len(self.nodes) >= 10
        bound = _largest_log_likelihood(self._data) if has_dense_tail else None
        return Defaults(
            adapt_particles=512,
            adapt_ess=0.85,
            adapt_correlation=0.5,
            particles=(64, 4096),
            rejection_start=None if bound is None else (bound, 0.1),
        )

    def _edges(self, particles: Particles) -> Any:
        return particles.take(self._edge_columns, axis=1) != 0


def _checked_table(data: Any) -> tables.Table:
    shape: tuple[int, ...] = getattr(data, "shape", ())
    if len(shape) == 2:  # Refuse a wide array before it is copied.
        _check_width(shape[1])
    table = tables.as_table(data)
    _check_width(len(table.names))
    tables.refuse_constant_columns(table)
    return table


def _check_width(columns: int) -> None:
    if not 2 <= columns <= MAX_NODES:
        raise InputError(
            f"The graph model takes from 2 to {MAX_NODES} columns, one for each node, "
            f"but the table has {columns:,}."
        )


def _summarise(values: Floats, names: tuple[str, ...]) -> population.Data:
    """Form Y'Y, and refuse a table on which the moves would lose their accuracy."""
    huge = np.maximum(values.max(axis=0), -values.min(axis=0)) > _MAX_VALUE
    if huge.any():
        raise InputError(
            f"Column {tables.quote(names[huge.argmax()])} has values beyond {_MAX_VALUE:g}. "
            'Use the transform "standardize".'
        )
    # Unlike a threaded BLAS, einsum gives the same bits on any number of cores.
    scatter = np.einsum("ri,rj->ij", values, values)
    rate = np.eye(len(names)) + scatter
    spread = np.sqrt(np.diag(rate))
    eigenvalues, vectors = np.linalg.eigh(rate / np.outer(spread, spread))
    inflation = vectors**2 @ (1 / np.maximum(eigenvalues, np.finfo(float).eps))
    collinear = [names[node] for node in np.flatnonzero(inflation > _MAX_INFLATION)]
    if collinear:
        raise InputError(
            f"The other columns determine {tables.listing(collinear)} too closely for the "
            'arithmetic on this scale. Use the transform "standardize", or leave one out.'
        )
    return population.Data(scatter, float(len(values)))


def _largest_log_likelihood(data: population.Data) -> float | None:
    """A bound on the log-likelihood: its value at K = nU⁻¹. There is none if U is singular."""
    spread = np.sqrt(np.diag(data.scatter))
    if not spread.all():
        return None
    eigenvalues = np.linalg.eigvalsh(data.scatter / np.outer(spread, spread))
    if eigenvalues.min() < 1e-8:
        return None
    log_variances = np.log(2 * np.pi * eigenvalues / data.rows) + 2 * np.log(spread)
    return float(-0.5 * data.rows * (log_variances + 1).sum())


def _label(name: str) -> str:
    """Quote a name as CSV would, so that edge["a,b",c] and edge[a,"b,c"] stay apart."""
    return '"' + name.replace('"', '""') + '"' if "," in name or '"' in name else name
