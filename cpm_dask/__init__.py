"""Unbiased posterior estimates with honest error bars: coupled particle MCMC on Dask.

`__all__` and the docs name everything that is public.
"""

from typing import TYPE_CHECKING

from cpm_dask.errors import CpmError, InputError, ModelError, RunError, StoreError, TrustWarning
from cpm_dask.lazy import lazy_exports
from cpm_dask.version import __version__

__all__ = [
    "LKJ",
    "CpmError",
    "InputError",
    "Model",
    "ModelError",
    "Ordered",
    "Pair",
    "Prior",
    "Result",
    "Run",
    "RunError",
    "Spec",
    "StoreError",
    "TrustWarning",
    "__version__",
    "adapt",
    "attach",
    "check_move",
    "compare",
    "estimate",
    "from_density",
    "from_numpyro",
    "from_pymc",
    "load",
    "models",
    "plain_smc",
    "resume",
    "run_pair",
    "submit",
]

if TYPE_CHECKING:
    from cpm_dask import models
    from cpm_dask.models.imported.from_density import from_density
    from cpm_dask.models.imported.importers import from_numpyro, from_pymc
    from cpm_dask.models.user.distributions.lkj import LKJ
    from cpm_dask.models.user.model import Model
    from cpm_dask.models.user.priors import Ordered, Prior
    from cpm_dask.result import Result, compare, load
    from cpm_dask.sampling.adaptation.tuning import adapt
    from cpm_dask.sampling.check_move import check_move
    from cpm_dask.sampling.coupling.pair import run_pair
    from cpm_dask.sampling.coupling.pair_result import Pair
    from cpm_dask.sampling.plain_smc import plain_smc
    from cpm_dask.sampling.spec import Spec
    from cpm_dask.service.client.api import attach, estimate, resume, submit
    from cpm_dask.service.client.run import Run
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "LKJ": "models.user.distributions.lkj",
            "Model": "models.user.model",
            "Ordered": "models.user.priors",
            "Pair": "sampling.coupling.pair_result",
            "Prior": "models.user.priors",
            "Result": "result",
            "Run": "service.client.run",
            "Spec": "sampling.spec",
            "adapt": "sampling.adaptation.tuning",
            "attach": "service.client.api",
            "check_move": "sampling.check_move",
            "compare": "result",
            "estimate": "service.client.api",
            "from_density": "models.imported.from_density",
            "from_numpyro": "models.imported.importers",
            "from_pymc": "models.imported.importers",
            "load": "result",
            "models": "models",
            "plain_smc": "sampling.plain_smc",
            "resume": "service.client.api",
            "run_pair": "sampling.coupling.pair",
            "submit": "service.client.api",
        },
    )

    def __dir__() -> list[str]:
        return __all__
