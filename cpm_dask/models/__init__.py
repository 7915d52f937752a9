"""The built-in models."""

from typing import TYPE_CHECKING

from cpm_dask.lazy import lazy_exports

__all__ = ["GaussianGraph", "Horseshoe", "Mixture"]

if TYPE_CHECKING:
    from cpm_dask.models.graph.model import GaussianGraph
    from cpm_dask.models.horseshoe.model import Horseshoe
    from cpm_dask.models.mixture.model import Mixture
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "GaussianGraph": "graph.model",
            "Horseshoe": "horseshoe.model",
            "Mixture": "mixture.model",
        },
    )
