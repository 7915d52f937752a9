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
    "Results",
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
    "cross_validate",
    "estimate",
    "from_bambi",
    "from_density",
    "from_numpyro",
    "from_pymc",
    "from_stan",
    "load",
    "models",
    "plain_smc",
    "resume",
    "run_pair",
    "submit",
]

_HOMES = {
    "adaptation.adapt": "adapt",
    "adaptation.check_move": "check_move",
    "adaptation.plain_smc": "plain_smc",
    "coupling.pair": "run_pair",
    "coupling.pair_result": "Pair",
    "cross_validation": "cross_validate",
    "frontends.distributions.lkj": "LKJ",
    "frontends.from_density": "from_density",
    "frontends.importers": "from_bambi from_numpyro from_pymc from_stan",
    "frontends.model.model": "Model",
    "frontends.model.priors": "Ordered Prior",
    "models": "models",
    "result": "Result compare",
    "results": "Results load",
    "service.client.api": "attach estimate resume submit",
    "service.client.run": "Run",
    "smc.spec": "Spec",
}

if TYPE_CHECKING:
    from cpm_dask import models
    from cpm_dask.adaptation.adapt import adapt
    from cpm_dask.adaptation.check_move import check_move
    from cpm_dask.adaptation.plain_smc import plain_smc
    from cpm_dask.coupling.pair import run_pair
    from cpm_dask.coupling.pair_result import Pair
    from cpm_dask.cross_validation import cross_validate
    from cpm_dask.frontends.distributions.lkj import LKJ
    from cpm_dask.frontends.from_density import from_density
    from cpm_dask.frontends.importers import from_bambi, from_numpyro, from_pymc, from_stan
    from cpm_dask.frontends.model.model import Model
    from cpm_dask.frontends.model.priors import Ordered, Prior
    from cpm_dask.result import Result, compare
    from cpm_dask.results import Results, load
    from cpm_dask.service.client.api import attach, estimate, resume, submit
    from cpm_dask.service.client.run import Run
    from cpm_dask.smc.spec import Spec
else:
    __getattr__ = lazy_exports(__name__, _HOMES)

    def __dir__() -> list[str]:
        return __all__
