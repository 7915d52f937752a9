"""A PyMC model's own log density, run as Python and with none of the importer's rewrites."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.compile.mode import Mode
from pytensor.graph import ancestors, graph_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from cpm_dask.frontends.description import Variable, unsupported
from cpm_dask.frontends.imported.self_check import SLACK, Evaluation
from cpm_dask.frontends.pymc.compiled import INVALID_TO_ZERO
from cpm_dask.numerics.arrays import Floats

AS_PYTHON = Mode(
    "py",
    RewriteDatabaseQuery(
        ["fast_compile", "lower_xtensor", "canonicalize", "stabilize", INVALID_TO_ZERO],
        exclude=["cxx_only"],
    ),
)


class PyMCOriginal:
    """`Original`.

    Args:
        inputs: The model's value variables.
        terms: Its log density by variable.
        shown: The expressions of the variables that are estimated.
        unpack: A point to the inputs' values, and what the importer adds to the log density there.
    """

    library = "PyMC"

    def __init__(
        self,
        inputs: list[Any],
        terms: dict[str, Any],
        shown: dict[Variable, Any],
        unpack: Callable[[Floats], tuple[list[Any], float]],
    ) -> None:
        self._names, self._shown, self._unpack = list(terms), list(shown), unpack
        totals = [term.sum() for term in terms.values()]
        self._terms = _function(inputs, totals)
        self._values = _function(inputs, list(shown.values()))
        self._validity = _function(inputs, [_has_valid_parameters(total) for total in totals])

    def evaluate(self, point: Floats) -> Evaluation:
        """`Original.evaluate`."""
        inputs, added = self._unpack(point)
        level = float(np.sum(self._terms(inputs) or -np.inf)) + added
        values = self._values(inputs) if level > -np.inf else None
        for variable, value in zip(self._shown, values or (), strict=False):
            if np.shape(value) != variable.shape:
                raise unsupported(variable.name, "its length depends on the parameters")
        return Evaluation(level if values else -np.inf, values or ())

    def undefined(self, point: Floats) -> str | None:
        """`Original.undefined`."""
        inputs = self._unpack(point)[0]
        is_valid = np.array(self._validity(inputs) or [True], bool)
        if is_valid.all() or (terms := self._terms(inputs)) is None:
            return None
        return self._names[is_valid.argmin()] if np.isfinite(terms)[is_valid].all() else None


def _function(inputs: list[Any], outputs: list[Any]) -> Callable[[list[Any]], list[Any] | None]:
    """It gives None where an operation refuses its input, such as an index past the end."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        function = pytensor.function(inputs, outputs, mode=AS_PYTHON, on_unused_input="ignore")

    def call(values: list[Any]) -> list[Any] | None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return list(function(*values))
            except (ValueError, IndexError, ArithmeticError):
                return None

    return call


def _has_valid_parameters(term: Any) -> Any:
    """PyMC's checks of a term's parameters, with room for one that has rounded to its bound."""
    nodes = {variable.owner for variable in ancestors([term]) if variable.owner}
    checks = [node for node in nodes if isinstance(node.op, CheckParameterValue)]
    is_valid = pt.all(
        [np.array(True), *(condition for node in checks for condition in node.inputs[1:])]
    )
    return graph_replace(is_valid, dict(_relaxed(is_valid)), strict=False)


def _relaxed(condition: Any) -> Iterator[tuple[Any, Any]]:
    node = condition.owner
    if node is None or condition.dtype != "bool":
        return
    kind = getattr(node.op, "scalar_op", None)
    if isinstance(kind, scalar.GT | scalar.GE | scalar.LT | scalar.LE):
        greater, less = node.inputs[:: 1 if isinstance(kind, scalar.GT | scalar.GE) else -1]
        yield condition, pt.ge(greater + SLACK, less)
    else:
        for part in node.inputs:
            yield from _relaxed(part)
