"""Unpickling a model that release 0.2.0 stored, when its classes lived under `cpm_dask.models`.

The state of a front end carries over as it is. What the engine kept beside it is made afresh.
"""

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: For each package that has gone, those in which its modules are now.
_PACKAGES = {
    "cpm_dask.models.user": ("frontends.model", "frontends", "density", ""),
    "cpm_dask.models.imported": ("frontends.imported", "frontends"),
}
_RENAMED = {"stand_in": "pseudo_prior", "density": "joint_density", "StandIn": "PseudoPrior"}


class _Parts(tuple[Any, ...]):
    """Holds the fields and the attributes of a class that has gone."""

    def _named_sample(self) -> None:
        """An imported model's prior had this as its sampler."""

    def __new__(cls, *fields: Any) -> "_Parts":
        return super().__new__(cls, fields)


class Finder(MetaPathFinder, Loader):
    """Makes each old module, with the names of the new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = any(f"{name}.".startswith(f"{package}.") for package in _PACKAGES)
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        package = ".".join(module.__name__.split(".")[:3])
        path = ".".join(_RENAMED.get(part, part) for part in module.__name__.split(".")[3:])

        def find(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            for home in (
                "density.supports",
                *(f"{h}.{path}".strip(".") for h in _PACKAGES[package]),
                "frontends.model.columns",
            ):
                try:
                    return getattr(import_module(f"cpm_dask.{home}"), _RENAMED.get(name, name))
                except (ModuleNotFoundError, AttributeError):
                    continue
            if name in (
                "Posterior",
                "Unconstrained",
                "OwnMove",
                "_Ratio",
                "_StandInSpace",
                "_unused",
            ):
                return _Parts
            raise AttributeError(name)

        module.__getattr__ = find  # type: ignore[method-assign]


def restore(model: Any, old: dict[str, Any]) -> None:
    """Give a model today's attributes, from those that it was pickled with."""
    from cpm_dask.adaptation.prior_path import PriorPath
    from cpm_dask.frontends.description import Description
    from cpm_dask.frontends.imported.density import ImportedDensity
    from cpm_dask.frontends.model.density import PriorTimesLikelihood
    from cpm_dask.frontends.model.own_move import OwnMove

    (space, function, uses_density, gradient, _), inner = old.pop("posterior"), old.pop("_inner")
    vars(model).update(old)
    if "_law" in old:
        imported = ImportedDensity(
            old["_density"], old["_coordinates"], old["_law"], old["_start"], import_calls=0,
            may_be_improper=old["_may_be_improper"], may_be_centred=space._may_be_centred,
        )  # fmt: skip
        return PriorPath.__init__(model, imported)
    density = model._own = object.__new__(PriorTimesLikelihood)
    vars(density).update(
        vars(space), size=space.free, caveats=[], atoms=[], _levels={}, _kept=None,
        function=function, gradient_function=gradient, statistic_functions=old["_statistics"],
        uses_prior_density=uses_density,
    )  # fmt: skip
    density.declare()
    model._description = Description(density.variables).to_json()
    model._move = None if uses_density else OwnMove(density, inner._move, inner.coupled)
    return PriorPath.__init__(model, density, model._move)
