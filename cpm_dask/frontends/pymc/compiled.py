"""A PyTensor graph of one point, compiled for whole batches.

Array arithmetic becomes SIMD code, which takes a second to make. A graph with anything else in it
is left to PyTensor's own numba backend, and runs a row at a time.

The graph travels as a flat list of its nodes, for a deep one would overflow pickle's stack. A
process that finds the code in the machine's cache neither rewrites nor compiles anything.
"""

import hashlib
import io
import pickle
import secrets
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba
import pytensor
from pytensor.compile.mode import get_mode
from pytensor.graph import FunctionGraph, rewrite_graph
from pytensor.graph.basic import Apply, Constant

from cpm_dask.errors import ModelError
from cpm_dask.frontends.imported.machine_cache import announced, load_or_build
from cpm_dask.frontends.pymc.lowering import lower
from cpm_dask.frontends.pymc.row_by_row import compile_loop
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.simd.machine_code import ObjectCode, compile_tape
from cpm_dask.numerics.simd.tape import Tape, Unsupported
from cpm_dask.source_digest import module_digest

#: The name of PyMC's rewrite that makes a density zero where it would raise.
INVALID_TO_ZERO = "local_check_parameter_to_ninf_switch"
#: Code from any other package can change while its version number does not.
_VERSIONED = {"pytensor", "pymc", "numpy", "scipy", "builtins", "collections", "copyreg"}
#: Those whose code ends up in the compiled loop, or writes it.
_LIBRARIES = "pymc", "pytensor", "numba", "llvmlite", "numpy", "scipy"

_Code = Callable[..., Floats]


class _Graph(NamedTuple):
    """Variables are numbered: the inputs, the constants, and then each node's outputs."""

    inputs: list[Any]
    constants: list[tuple[Any, Any]]
    nodes: list[tuple[Any, list[int], list[Any]]]
    output: int

    @classmethod
    def flatten(cls, inputs: list[Any], output: Any) -> "_Graph":
        graph = FunctionGraph(inputs, [output], clone=True)
        order = graph.toposort()
        used = [variable for node in order for variable in node.inputs] + graph.outputs
        constants = list(dict.fromkeys(v for v in used if isinstance(v, Constant)))
        made = [variable for node in order for variable in node.outputs]
        numbers = {v: number for number, v in enumerate([*graph.inputs, *constants, *made])}
        return cls(
            [variable.type for variable in inputs],
            [(constant.type, constant.data) for constant in constants],
            [(n.op, [numbers[v] for v in n.inputs], [v.type for v in n.outputs]) for n in order],
            numbers[graph.outputs[0]],
        )

    def rebuild(self) -> tuple[list[Any], Any]:
        variables = [kind() for kind in self.inputs]
        variables += [kind.make_constant(data) for kind, data in self.constants]
        for op, inputs, kinds in self.nodes:
            outputs = [kind() for kind in kinds]
            variables += Apply(op, [variables[number] for number in inputs], outputs).outputs
        return variables[: len(self.inputs)], variables[self.output]

    def digest(self) -> str | None:
        """None if the graph has code of the user's own in it."""
        buffer = io.BytesIO()
        try:
            _VersionedPickler(buffer).dump(tuple(self))
        except (pickle.PicklingError, AttributeError, TypeError, RecursionError):
            return None
        return hashlib.sha256(buffer.getbuffer()).hexdigest()


class _VersionedPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | FunctionType)
        is_foreign = is_code and (value.__module__ or "").split(".")[0] not in _VERSIONED
        if is_foreign or type(value).__name__ == "FromFunctionOp":
            raise pickle.PicklingError
        return NotImplemented


class GraphProgram:
    """`Program`. `inputs` are a point, the matrix of λ and η, and any data; `output` is a vector.

    If there are data, each call gives the output's width and then those.
    """

    def __init__(self, label: str, inputs: list[Any], output: Any, width: int) -> None:
        self._label, self._width = label, width
        self._graph = _Graph.flatten(inputs, output)
        self._digest = self._graph.digest() or secrets.token_hex(16)
        self._code: _Code | None = self._load(shows_progress=True)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_code": None}

    def load(self) -> None:
        """`Program.load`."""
        self._code = self._code or self._load(shows_progress=False)

    def graph(self) -> tuple[list[Any], Any]:
        """Its inputs and its output."""
        return self._graph.rebuild()

    def __call__(self, points: Floats, centring: Floats, *width_and_data: Any) -> Floats:
        assert self._code is not None
        return self._code(points, centring, *width_and_data[: None if width_and_data[1:] else 0])

    def _load(self, shows_progress: bool) -> _Code:
        def build() -> tuple[_Code, bytes | None]:
            with announced(self._label) if shows_progress else nullcontext():
                code, saved = self._build()
            return code, saved and pickle.dumps(saved)

        key = self._digest, module_digest(Path(__file__))
        return load_or_build(key, _LIBRARIES, build, lambda saved: pickle.loads(saved).load())

    def _build(self) -> tuple[_Code, Any]:
        if (saved := _as_simd(*self._graph.rebuild(), self._width)) is not None:
            return saved.load(), saved
        mode, is_own = get_mode("NUMBA").including(INVALID_TO_ZERO), self._graph.digest() is None
        try:
            return compile_loop(*self._graph.rebuild(), self._width, mode, has_own_code=is_own)
        except numba.NumbaError as error:
            raise ModelError(f"numba cannot compile {self._label}: {error}") from error


def _as_simd(inputs: list[Any], output: Any, width: int) -> ObjectCode | None:
    """None if it cannot be. An index or a shape that is wrong is PyTensor's to report."""
    shapes = [variable.type.shape for variable in inputs]
    # Data are of any shape, and so is the point of a model that an earlier release stored.
    if len(inputs) > 2 or any(None in shape for shape in shapes):
        return None
    stages = "canonicalize", INVALID_TO_ZERO, "stabilize", "specialize"
    with pytensor.config.change_flags(cxx=""), warnings.catch_warnings(action="ignore"):
        graph = rewrite_graph(FunctionGraph(inputs, [output]), include=stages)
        try:
            (values,) = lower(tape := Tape(*shapes), graph, tape.inputs)
            numbers = tape.numbers(values)
        except (Unsupported, AssertionError, IndexError, NotImplementedError, ValueError):
            return None
    return compile_tape(tape, numbers) if numbers.shape == (width,) else None
