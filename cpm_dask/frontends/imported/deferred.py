"""What `with_data` returns: a model whose coordinates are chosen where it first runs.

That takes thousands of calls. For a thousand data sets, it is work for the workers.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from cpm_dask.errors import ModelError
from cpm_dask.frontends.description import Description
from cpm_dask.frontends.imported.model import ImportedModel
from cpm_dask.frontends.imported.observations import Observations
from cpm_dask.frontends.imported.program import NoStart, Reading, assemble

#: The attributes that `assemble` gives.
_ASSEMBLED = "density", "_inner", "_own_move", "_repeatable"
_TOLERANCE = 1e-6


class DeferredModel(ImportedModel):
    """`level` is the log density at the reading's `fixed_point`, which every copy must give."""

    def __init__(
        self, read: Callable[[], Reading], description: Description, level: float,
        observe: Callable[[], Observations | None],
    ) -> None:  # fmt: skip
        self._read, self._level = read, level
        self._observe: Callable[[], Observations | None] | None = observe
        self._parameters, self._description = description.parameters, description.to_json()
        self.names = description.names()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_observe": None}

    def __getattr__(self, name: str) -> Any:
        if name not in _ASSEMBLED:
            raise AttributeError(name)
        try:
            made = assemble([self._read()])
        except NoStart:
            raise ModelError(
                "With these data, the density is zero or undefined wherever it was tried."
            ) from None
        vars(self).update({each: getattr(made, each) for each in _ASSEMBLED})
        return vars(self)[name]

    @cached_property
    def observations(self) -> Observations | None:  # type: ignore[override]
        """As for any imported model."""
        return self._observe() if self._observe else None

    @property
    def is_deferred(self) -> bool:
        return "density" not in vars(self)

    def check(self) -> None:
        level = self._read().level()
        if math.isfinite(self._level) and not math.isclose(
            level, self._level, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE
        ):
            raise ModelError(
                f"This copy of the model has a log density of {level:.9g} where the one that "
                f"with_data made has {self._level:.9g}. Every machine needs the same versions of "
                "the model's packages."
            )
