"""Small changes to PyTensor graphs."""

import warnings
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph import FunctionGraph, ancestors, graph_replace, rewrite_graph

from cpm_dask.frontends.pymc.compiled import INVALID_TO_ZERO


def shared_arrays(outputs: list[Any]) -> list[Any]:
    """Each `pm.Data` under these, and the length of each dimension that can change."""
    shared = (variable for variable in ancestors(outputs) if isinstance(variable, SharedVariable))
    return [variable for variable in shared if hasattr(variable.type, "dtype")]


def present_values(outputs: list[Any]) -> dict[Any, Any]:
    """A constant for each of those, so that a later `set_data` changes nothing."""
    return {v: v.type.make_constant(v.get_value()) for v in shared_arrays(outputs)}


def frozen(outputs: list[Any]) -> list[Any]:
    """With the `present_values`."""
    constants = present_values(outputs)
    return list(graph_replace(outputs, constants)) if constants else outputs


def simplified(output: Any) -> Any:
    """Zero density for an invalid parameter, and the stable forms that a gradient needs."""
    stages = "lower_xtensor", "canonicalize", INVALID_TO_ZERO, "stabilize"
    graph = FunctionGraph(outputs=[output], clone=True, copy_inputs=False)
    return rewrite_graph(graph, include=stages).outputs[0]


def as_type_of(value: Any, expression: Any) -> Any:
    """The expression, fit to stand in that variable's place."""
    return value.type.filter_variable(expression.astype(value.dtype))


def gradient_of(log_density: Any, point: Any, size: int) -> Any:
    """With the log density after it; None if an operation has none, or nothing is continuous."""
    if not size:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            gradient = pytensor.grad(log_density, point, disconnected_inputs="ignore")
            return pt.concatenate([gradient[:size], log_density[None]])
    except (NotImplementedError, NullTypeGradError):
        return None
