"""After the fit: patch the reference, and decide whether sweeps can start from it."""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.fitted_path import Fitted, draw_reference
from cpm_dask.adaptation.modes.charts import notices_of
from cpm_dask.adaptation.prior_constant import fit_prior_constant
from cpm_dask.adaptation.rounds import coverage, exploration, patches, warm_up, witness
from cpm_dask.adaptation.rounds.state import MOST_VALUES, Rounds
from cpm_dask.budget import Budget, accounting
from cpm_dask.density.layout import names_of
from cpm_dask.density.log_density import VALUES, LogDensity
from cpm_dask.errors import quoted
from cpm_dask.numerics.log_weights import normalise
from cpm_dask.reference.warps import parents_of
from cpm_dask.target import POTENTIAL, ReferenceFit
from cpm_dask.thresholds import THRESHOLDS

#: Fewer draws than this can pass over a light place that a whole run will feel.
_THOROUGH_SEARCH = 2**13
_TOO_MANY = (
    "wide_joint_prior",
    "No reference could be fitted to the joint prior, and sweeps from the prior itself lag unseen "
    "with so many parameters.",
)
_ON_ATOMS = "the posterior has mass on a point mass of the prior, where no reference has any"
_NO_CONSTANT = "the constant that the joint prior's log_density leaves out could not be estimated"


def add_patch(rng: Generator, density: LogDensity, state: Rounds, budget: Budget) -> bool:
    """Cover what the best reference is underdispersed for. Returns whether to look again."""
    best = state.best
    if best.efficiency < THRESHOLDS.fair:
        return False
    count = min(2**16, MOST_VALUES // len(best.example), budget.affordable(0.05), budget.run_draws)
    count = max(count, 256)
    state.defensive = state.defensive or patches.fit_defensive(
        rng, density, best, max(count // 2, 128)
    )
    assert state.posterior_draws is not None
    heavy = patches.fit_heavy_tailed(density, best, state.posterior_draws)
    if not (broad := [*state.found.tempered, *filter(None, [state.defensive, heavy])]):
        return False
    is_underdispersed, reference = patches.patch(rng, density, best, broad, count)
    state.patched += is_underdispersed
    if reference is not None:
        state.best = best._replace(reference=reference)
        if state.patched < patches.MOST_PATCHES and budget.used < THRESHOLDS.warm_up_share:
            return True
    if state.patched or (
        count < _THOROUGH_SEARCH and best.efficiency < THRESHOLDS.as_good_as_normal
    ):
        reference = state.best.reference.with_defensive(broad, THRESHOLDS.defensive_share)
        state.best = best._replace(reference=reference)
    return False


def finish(rng: Generator, density: LogDensity, state: Rounds, budget: Budget) -> ReferenceFit:
    """The best reference, with any reason not to use it or to doubt it."""
    fitted, found = state.best._replace(chart=density.chart), state.found
    assert state.posterior_draws is not None
    # No draw of the reference lies on a bound, so the path would lose any mass that does.
    points = density.points(state.posterior_draws[:, VALUES])
    z = points[:, : density.size]
    z += z - np.median(z, axis=0)
    if not density.is_inside(density.values(points)[0]).all():
        return ReferenceFit(obstacle=exploration.AT_THE_EDGE)
    is_large, no_evidence = density.size > THRESHOLDS.few_dimensions, None
    if not density.is_normalised:
        fitted = fitted._replace(prior_constant=fit_prior_constant(rng, density.plain))
        if _atoms_matter(density, fitted):
            return ReferenceFit(obstacle=_ON_ATOMS, doubts=(_TOO_MANY,) * is_large)
        if fitted.prior_constant is None and not is_large:
            return ReferenceFit(obstacle=_NO_CONSTANT)
        no_evidence = None if fitted.prior_constant else f"{_NO_CONSTANT}."
    # The prior's own draws do better only where the data say very little.
    is_worse = max(fitted.efficiency, 0.3) < found.prior_efficiency and len(found.modes) < 2
    is_poor, has_neck = fitted.efficiency < THRESHOLDS.poor, False
    # Tempering that ended in modes of no mass is no witness.
    level = state.log_mean + _log_normaliser(density, fitted)
    is_lost = (found.log_evidence or math.inf) < level - THRESHOLDS.out_of_reach
    tempered = None if is_lost else found.population
    is_missed = tempered is not None and coverage.is_out_of_reach(density, fitted, tempered)
    if density.may_be_centred and not is_poor:
        # The prior's own draws start in the neck, but only few dimensions can be tempered. Where
        # they can, a false alarm costs little.
        has_way_out = tempered is not None and density.has_own_prior
        mass = THRESHOLDS.neck_mass * (0.4 if has_way_out else 1.0)
        defensive = (
            state.defensive if state.patched and patches.is_fitted_to_scores(density) else None
        )
        is_missed = is_missed or coverage.breaks_down(rng, density, fitted, defensive, mass)
        is_worse |= is_missed and has_way_out
        # NUTS enters a neck or diverges there. Metropolis steps would miss it with no sign.
        has_neck = is_missed and not (is_worse or density.has_cheap_gradient)
    start, modes, chains = state.posterior_draws, len(found.modes), state.chains
    least = THRESHOLDS.fair if budget.has_few_calls else 2 * THRESHOLDS.fair
    if fitted.efficiency > least and not (is_missed or is_worse):
        seen = witness.call_witness(rng, density, fitted, start, modes, budget)
        is_direct = not witness.reaches_further(density, fitted, seen, state.log_mean, budget)
        fitted, start = fitted._replace(is_direct=is_direct), seen.draws[-1]
    if is_large and density.may_be_centred and not (fitted.is_direct or density.has_cheap_gradient):
        # Metropolis steps enter a funnel no further than q does, and show no sign of that.
        has_neck |= bool(parents_of(fitted.reference.main.warps))
    if chains is None and not (fitted.is_direct or is_worse):
        count = warm_up.count_chains(density, budget)
        chains = warm_up.begin(rng, density, fitted, start, count, modes)
    doubts = [found.doubt, _neck(density, fitted) if has_neck else None]
    return ReferenceFit(
        None, fitted, not is_worse, found.log_evidence, None, tuple(filter(None, doubts)), is_poor,
        None if fitted.is_direct else chains, no_evidence, tuple(notices_of(density)),
    )  # fmt: skip


def _neck(density: LogDensity, fitted: Fitted) -> tuple[str, str]:
    names = quoted(names_of(density.layout, parents_of(fitted.reference.main.warps)))
    cause = (
        "The fitted reference cannot reach some of the posterior's mass, as in the neck of a "
        "centred hierarchy whose scale may be near zero."
    )
    return "neck", f"{cause} The others depend on {names}." if names else cause


def _atoms_matter(density: LogDensity, fitted: Fitted) -> bool:
    """Whether the fitted path, which has no draw on an atom, would lose posterior mass."""
    if (log_atoms := density.plain.log_atom_evidence()) == -np.inf:
        return False
    if fitted.prior_constant is None:
        return True
    with accounting(None):
        weights = draw_reference(np.random.default_rng(0), density, fitted, 128)[:, POTENTIAL]
    log_rest = normalise(weights)[1] - math.log(len(weights)) + _log_normaliser(density, fitted)
    return log_atoms > log_rest + math.log(THRESHOLDS.atom_mass)


def _log_normaliser(density: LogDensity, fitted: Fitted) -> float:
    """What the fitted path's weights lack, if a joint prior's density has no constant."""
    if fitted.prior_constant is None:
        return 0.0
    rng = np.random.default_rng(0)
    return float(fitted.prior_constant.log_inverse(rng, density.plain, 1, 64)[0])
