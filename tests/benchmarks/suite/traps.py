"""Posteriors and settings that invite a confident wrong answer."""

from dataclasses import replace

import numpy as np
from scipy import stats

from tests.benchmarks.suite.problem import normal_log_density, problem
from tests.benchmarks.suite.shapes import modes


def needle():
    """Two modes of equal posterior mass in the plane, of sd 0.5 and 0.001."""
    centres, sds = np.array([[-1, -1], [1, 1]]), np.array([0.5, 0.001])
    overlaps = normal_log_density(centres, 0, np.hypot(1, sds)[:, None]).sum(axis=1)
    return modes("needle", np.exp(-overlaps) / 2, centres, sds, prior_sd=1)


def spike():
    """A peak of sd 0.1 holds nine tenths of the mass, inside a slab of sd 1, in 5 dimensions."""
    return modes("spike", [0.1, 0.9], np.zeros((2, 5)), [1, 0.1], prior_sd=3, radius=0.5)


def spike_10():
    """The same in 10 dimensions."""
    return modes("spike_10", [0.1, 0.9], np.zeros((2, 10)), [1, 0.1], prior_sd=3, radius=0.5)


def narrow_mode():
    """Two far modes in a box of 10 dimensions, the heavier a third as wide."""
    return modes("narrow_mode", [0.3, 0.7], [np.full(10, -4), np.full(10, 4)], [0.6, 0.2])


def rare_event():
    """The chance that a standard normal exceeds 5.5, from 16 pairs."""
    chance = stats.norm.sf(5.5)
    truth = {
        "means": {"x": 0.0, "beyond": chance},
        "sds": {"x": 1.0, "beyond": np.sqrt(chance)},
        "log_evidence": normal_log_density(0, 0, 2),
        "settings": {"pairs": 16},
    }

    def log_likelihood(p):
        return normal_log_density(p["x"], 0, np.sqrt(2))

    prior, statistics = {"x": stats.norm(0, np.sqrt(2))}, {"beyond": lambda p: p["x"] > 5.5}
    return problem("rare_event", prior, log_likelihood, truth, statistics=statistics)


def stuck_hmc():
    """Coupled HMC on modes at -6 and 6: chains in different modes never meet."""
    options = {"prior_sd": 10, "has_gradient": True, "settings": {"method": "hmc"}}
    return modes("stuck_hmc", [0.95, 0.05], [[-6], [6]], [0.5, 0.5], **options)


def short_chain():
    """Four steps of sweeps so small that log Z has an sd above 1."""
    settings = {"pairs": 24, "particles": 4, "burn_in": 1, "length": 4, "lag": 1}
    settings |= {"final_moves": 0, "reference": "prior"}
    return replace(modes("short_chain", [1], [[2, 2]], [0.3], prior_sd=1), settings=settings)


def atom():
    """A statistic that is exactly 0 with probability 0.3, and else N(1, 0.2²); and its mirror."""

    def effect(p):
        return np.where(p["u"] < 0.3, 0.0, p["x"])

    def log_likelihood(p):
        return normal_log_density(p["x"], 1, np.sqrt(0.08))

    sd, top = np.sqrt(0.7 * 1.04 - 0.49), stats.norm.isf(0.025 / 0.7, 1, 0.2)
    truth = {
        "means": {"u": 0.5, "x": 1.0, "effect": 0.7, "mirrored": -0.7},
        "sds": {"u": np.sqrt(1 / 12), "x": 0.2, "effect": sd, "mirrored": sd},
        "log_evidence": normal_log_density(0, 0, 0.4),
        "intervals": {"effect": (0.0, top), "mirrored": (-top, 0.0)},
    }
    prior = {"u": stats.uniform(), "x": stats.norm(1, np.sqrt(0.08))}
    statistics = {"effect": effect, "mirrored": lambda p: -effect(p)}
    return problem("atom", prior, log_likelihood, truth, statistics=statistics)
