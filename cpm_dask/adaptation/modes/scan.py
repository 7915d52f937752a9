"""The scan: many draws from the prior, from which the search for modes takes its starts."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.modes.optimiser import PriorRange
from cpm_dask.budget import Budget
from cpm_dask.density.log_density import VALUES, LogDensity
from cpm_dask.numerics.arrays import Floats
from cpm_dask.target import POTENTIAL
from cpm_dask.thresholds import THRESHOLDS

#: Values in a scan: 128 MiB.
_MOST_SCANNED = 2**24
_FEWEST_POSSIBLE, _DESCRIBED = 64, 4096


class Scan(NamedTuple):
    """Draws from the prior that lie inside its support."""

    x: Floats
    log_likelihood: Floats
    prior: PriorRange

    def possible(self) -> tuple[Floats, Floats]:
        """Those at which the data are possible, and their log-likelihoods."""
        rows = self.log_likelihood > -np.inf
        return (
            (self.x, self.log_likelihood)
            if rows.all()
            else (self.x[rows], self.log_likelihood[rows])
        )

    def most_likely(self, count: int) -> Floats:
        """So many of the possible ones, with the most likely first."""
        x, values = self.possible()
        top = np.argpartition(-values, count)[:count] if count < len(x) else np.arange(len(x))
        return np.asarray(x[top[np.argsort(-values[top])]])


def scan_prior(rng: Generator, density: LogDensity, budget: Budget) -> Scan:
    """As many draws as could find a small basin, if they can be afforded."""
    size, width = density.size, density.size + len(density.bounds)
    wanted = 2**19 if size in (2, 3) else 2**16
    most = budget.affordable(0.04 if budget.has_few_calls else 0.14)
    if width > THRESHOLDS.few_dimensions:
        wanted = min(max(2**11, 2**19 // width), 2**21 // width)
    elif budget.is_timed:
        # The clock ends it, for a bare draw can be many times as quick as the planned calls.
        wanted = _MOST_SCANNED // (width + 2)
        most = most if budget.has_few_calls else wanted
    count, blocks, limit = max(256, min(wanted, most)), [], budget.used + 0.14
    for start in range(0, count, 2**14):
        blocks.append(density.draw_prior(rng, min(2**14, count - start)))
        if budget.is_timed and budget.used > limit:
            break
    particles = np.concatenate(blocks)
    particles = particles[density.is_inside(particles[:, VALUES])]
    return described(density, particles[:, VALUES], particles[:, POTENTIAL])


def described(density: LogDensity, x: Floats, log_likelihood: Floats) -> Scan:
    """The scan of these draws; an empty one, if they are too few."""
    points = density.points(x[:_DESCRIBED])
    if len(points) < 8:
        return Scan(x[:0], np.empty(0), PriorRange(np.empty(0), np.empty(0), 0.0))
    low, middle, high = np.quantile(points[:, : density.size], [0.16, 0.5, 0.84], axis=0)
    typical = float(np.quantile(density.prior(points)[1], 0.1, method="higher"))
    return Scan(
        x, log_likelihood, PriorRange(middle, np.where(high > low, high - low, 2) / 2, typical)
    )


def with_possible_latents(density: LogDensity, scan: Scan) -> Scan:
    """If hardly any draw is possible, some more whose discrete values are all low, or all high.

    Among hundreds of latents, some are always too low for the data: no animal where one was seen.
    """
    if not len(density.bounds) or (scan.log_likelihood > -np.inf).sum() >= _FEWEST_POSSIBLE:
        return scan
    points = density.points(scan.x[:_DESCRIBED])
    options = np.quantile(points[:, density.size :], [0.001, 0.1, 0.9, 0.999], 0, method="nearest")
    options = np.vstack([options, density.possible_latents()])
    points = np.tile(points[:_FEWEST_POSSIBLE], (len(options), 1))
    points[:, density.size :] = np.repeat(options, len(points) // len(options), axis=0)
    x, log_prior = density.prior(points)
    values = density.likelihood(x, log_prior > -np.inf)
    x, values = x[values > -np.inf], values[values > -np.inf]
    return Scan(np.vstack([scan.x, x]), np.append(scan.log_likelihood, values), scan.prior)
