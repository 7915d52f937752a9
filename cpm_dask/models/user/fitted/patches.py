"""The last rounds of fitting: find the places where the reference is too light, and cover them.

A fit by likelihood neglects a region that holds a thousandth of the mass. The reference then draws
from it so seldom that a run's error bars know nothing of it. So draw from the reference mixed with
broad laws, which do visit such regions, and give a component to the draws that it undercovers.
"""

import numpy as np
from numpy.random import Generator

from cpm_dask.models.reference.fitting.mixture import fit_reference
from cpm_dask.models.reference.mixture import Reference
from cpm_dask.models.reference.warps import drivers_of
from cpm_dask.models.user.fitted.modes import FEW_DIMENSIONS
from cpm_dask.models.user.fitted.path import Fitted, draw_reference
from cpm_dask.models.user.posterior import VALUES
from cpm_dask.models.user.unconstrained import Unconstrained
from cpm_dask.sampling.adaptation.tempering import resample
from cpm_dask.sampling.log_weights import weigh
from cpm_dask.sampling.target import LOG_LIKELIHOOD

MOST_PATCHES = 4
#: The broad laws' share of the draws: while searching, and in the final reference.
_SEARCH_SHARE, FINAL_SHARE = 0.4, 0.08
#: A point is undercovered where the posterior's density is this many times the reference's.
_UNDERCOVERED = 12.0
#: The share of the posterior's mass that may be undercovered.
_NEGLIGIBLE = 1e-4


def broad_laws(reference: Reference, tempered: tuple[Reference, ...]) -> list[Reference]:
    """The fits to tempered populations, and the main component with its drivers twice as wide."""
    main = reference.main
    wide = [Reference(np.ones(1), (main,)).widened(2.0)] if drivers_of(main.warps) else []
    return [*tempered, *wide]


def mixed(reference: Reference, others: list[Reference], share: float) -> Reference:
    """The reference, with this share of its draws given equally to the others."""
    weights = [other.weights * share / len(others) for other in others]
    return Reference(
        np.concatenate([(1 - share) * reference.weights, *weights]),
        sum((other.components for other in others), reference.components),
    )


def patch(
    rng: Generator, density: Unconstrained, fitted: Fitted, broad: list[Reference], count: int
) -> tuple[bool, Reference | None]:
    """Whether the reference undercovers any mass, and the reference with a patch if one fits."""
    reference = fitted.reference
    searching = mixed(reference, broad, _SEARCH_SHARE)
    draws = draw_reference(rng, density, fitted._replace(reference=searching), count)
    weights, effective = weigh(draws[:, LOG_LIKELIHOOD])
    mean, possible = effective / count, weights > 0
    points, weights = density.points(draws[possible, VALUES]), weights[possible]
    if not len(points):
        return False, None
    ratios = weights / mean * np.exp(searching.log_density(points) - reference.log_density(points))
    if not (mass := weights[ratios > _UNDERCOVERED].sum() / effective) > _NEGLIGIBLE:
        return False, None
    # The fit takes in the edges of the region too, and leans towards where it is worst.
    weights, effective = weigh(np.log(weights * np.clip(1 - _UNDERCOVERED / 3 / ratios, 0, 1)))
    if density.size > FEW_DIMENSIONS or effective < 2 * points.shape[1] + 8:
        return True, None
    chosen = rng.permutation(resample(rng, weights, min(4096, 4 * int(effective))))
    cover = fit_reference(rng, density.sample(points[chosen], min(effective, 2048)))
    return True, mixed(reference, [cover], float(np.clip(5 * mass, 0.03, 0.2)))
