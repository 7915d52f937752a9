"""Posteriors of ordinary kinds, each with an answer from elsewhere: `PROBLEMS[name]()`."""

from tests.benchmarks.suite import (
    hard_modes,
    hierarchies,
    imported_modes,
    latent_counts,
    nonlinear,
    regressions,
    shapes,
    traps,
)


def _by_name(*makers):
    return {maker.__name__: maker for maker in makers}


SMALL = _by_name(regressions.regression_5, hierarchies.eight_schools)
SUITE = _by_name(
    regressions.collinear,
    regressions.regression_100,
    regressions.regression_500,
    hierarchies.intercepts,
    hierarchies.intercepts_centred,
    hierarchies.intercepts_no_gradient,
    hierarchies.intercepts_centred_no_gradient,
    nonlinear.gp_pair,
    nonlinear.latent_gp,
    nonlinear.ode,
    shapes.ridges,
    shapes.two_modes,
    shapes.many_modes,
)
LARGE = _by_name(regressions.regression_1000, hierarchies.counts_5000)
TRAPS = _by_name(
    traps.needle,
    traps.spike,
    traps.spike_10,
    traps.narrow_mode,
    traps.rare_event,
    traps.stuck_hmc,
    traps.short_chain,
    traps.atom,
)
#: Modes, labels, aliases, tails, latents and circles: a case of each kind, and then its variants.
HARD = _by_name(
    *(hard_modes.needle_and_coin, hard_modes.neighbour, hard_modes.neighbour_and_count),
    hard_modes.switched_needle,
    *(hard_modes.sampled_labels, hard_modes.summed_labels, hard_modes.overlapping_labels),
    *(hard_modes.aliases, hard_modes.sparse_aliases, hard_modes.many_aliases),
    *(hard_modes.separation, hard_modes.milder_separation, hard_modes.scarce_variance),
    *(latent_counts.occupancy, latent_counts.inclusion),
    *(hard_modes.phases, hard_modes.hours, hard_modes.bearings),
)
#: The same in PyMC and NumPyro.
HARD_IMPORTED = _by_name(
    imported_modes.pymc_labels,
    *(latent_counts.pymc_occupancy, latent_counts.pymc_abundance, latent_counts.regimes),
    *(imported_modes.circular_reparam, imported_modes.numpyro_angles, imported_modes.pymc_angles),
)
PROBLEMS = SMALL | SUITE | LARGE | TRAPS | HARD | HARD_IMPORTED
