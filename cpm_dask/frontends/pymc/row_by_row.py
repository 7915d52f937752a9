"""Any PyTensor graph of one point, compiled by numba into a loop over a batch."""

import pickle
import threading
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph

from cpm_dask.numerics.arrays import Floats

#: Errors that mean what a NaN does in other code.
_NUMERICAL = {"LinAlgError", "ZeroDivisionError", "ParameterValueError"}
#: numba cannot save code that has a large array built in, so such arrays become arguments.
_LARGEST_CONSTANT = 4096
#: An operation in Python may keep state, and the code of one graph is shared by all threads.
_python_operations = threading.Lock()


@dataclass(frozen=True)
class RowByRow:
    """From points and the matrix of λ and η, to a row of output for each."""

    loop: Callable[..., None]
    constants: tuple[Any, ...]
    width: int
    is_pure: bool = True

    def __call__(self, points: Floats, centring: Floats, width: int = 0, *data: Any) -> Floats:
        points, centring = np.array(points, float, order="C"), np.array(centring, float, order="C")
        output, row = np.empty((len(points), width if data else self.width)), np.zeros(1, np.int64)
        arrays = *data, *self.constants
        with nullcontext() if self.is_pure else _python_operations:
            while row[0] < len(points):
                try:
                    self.loop(points, centring, arrays, output, row)
                except (ValueError, ArithmeticError) as error:
                    if type(error).__name__ not in _NUMERICAL:
                        raise
                    output[row[0]] = np.nan
                    row += 1
        return output


class SavedLoop(NamedTuple):
    """What a file keeps of that."""

    content: bytes
    width: int

    def load(self) -> RowByRow:
        """With no compiling."""
        reduced, constants = pickle.loads(self.content)
        cpu_target.target_context.refresh()
        loop = CompileResult._rebuild(cpu_target.target_context, *reduced).entry_point
        return RowByRow(loop, tuple(np.array(constant) for constant in constants), self.width)


def compile_loop(
    inputs: list[Any], output: Any, width: int, mode: Any, *, has_own_code: bool
) -> tuple[RowByRow, SavedLoop | None]:
    """The loop; and the same for a file, unless it calls Python."""
    # With fast math, the process that compiles rounds otherwise than those that load its work.
    # PyTensor 2 would pickle an operation of the user's own for its cache, by a name that it lacks.
    may_cache = pytensor.config.numba__cache and not has_own_code
    exact = pytensor.config.change_flags(numba__fastmath=False, numba__cache=may_cache)
    with exact, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # This rewrites the graph. numba compiles nothing until a call, which is never made.
        function = pytensor.function(inputs, output, mode=mode, on_unused_input="ignore")
        fgraph = function.maker.fgraph
        constants = _lift_constants(fgraph)
        converted = mode.linker.fgraph_convert(fgraph, storage_map=_Storage())
        one_point = converted[0] if isinstance(converted, tuple) else numba.njit(converted)

        @numba.njit(nogil=True)  # type: ignore[untyped-decorator]
        def loop(points: Any, centring: Any, constants: Any, output: Any, row: Any) -> None:
            while row[0] < len(points):
                (values,) = one_point(points[row[0]], centring, *constants)
                if len(values) != output.shape[1]:
                    raise IndexError("A deterministic has changed its length.")
                for column in range(output.shape[1]):
                    output[row[0], column] = values[column]
                row[0] += 1

        matrix = numba.float64[:, ::1]
        data = (np.empty((2,) * each.ndim, each.dtype) for each in inputs[2:])
        arrays = numba.typeof((*data, *constants))
        loop.compile((matrix, matrix, arrays, matrix, numba.int64[::1]))
    (compiled,) = loop.overloads.values()
    is_pure = not any("object mode to run" in str(warning.message) for warning in caught)
    code = RowByRow(loop, constants, width, is_pure)
    if not is_pure or compiled.library.has_dynamic_globals:
        return code, None
    return code, SavedLoop(dumps((compiled._reduce(), constants)), width)


class _Storage(dict[Any, list[Any]]):
    """PyTensor's code generator looks here for the value of each constant."""

    def __missing__(self, variable: Any) -> list[Any]:
        return [getattr(variable, "data", None)]


def _lift_constants(fgraph: FunctionGraph) -> tuple[Any, ...]:
    """Make the graph's large arrays its further inputs, and return their values."""
    values = []
    for variable in dict.fromkeys(v for node in fgraph.toposort() for v in node.inputs):
        data = variable.data if isinstance(variable, Constant) else None
        if isinstance(data, np.ndarray) and data.size > _LARGEST_CONSTANT:
            fgraph.add_input(argument := variable.type())
            fgraph.replace(variable, argument)
            values.append(np.array(data, order="C"))
        elif isinstance(data, np.ndarray) and not (data.flags.c_contiguous or data.flags.fortran):
            fgraph.replace(variable, variable.type.make_constant(np.array(data, order="C")))
    return tuple(values)
