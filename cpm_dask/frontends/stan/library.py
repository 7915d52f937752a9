"""A compiled Stan program with its data. It pickles as their text, and each machine compiles it."""

import ctypes
import enum
import sys
import tempfile
import weakref
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.errors import ModelError
from cpm_dask.frontends.imported.machine_cache import announced, load_or_build
from cpm_dask.frontends.stan import toolchain
from cpm_dask.frontends.stan.lowering.code import Lowered, lowered
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.source_digest import module_digest

_POINTER, _TEXT, _INT, _LONG = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int, ctypes.c_long
#: Each function's result, and then its arguments.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "cpm_message": (_TEXT,),
    "cpm_printed": (_TEXT,),
    "cpm_new": (_POINTER, _TEXT),
    "cpm_delete": (None, _POINTER),
    "cpm_names": (_TEXT, _POINTER, _INT),
    "cpm_evaluate": (_LONG, _POINTER, _INT, _POINTER, _LONG, _LONG, _POINTER, _LONG, _INT),
}


class Output(enum.IntEnum):
    """What a call gives for each point."""

    LOG_DENSITY = 0
    #: With the log density after it.
    GRADIENT = 1
    #: The parameters, the transformed parameters and the generated quantities.
    VALUES = 2
    PARAMETERS = 3
    #: The inverse of the last.
    COORDINATES = 4


class Names(NamedTuple):
    """Stan's own names of elements, in its own order. Each of the last three has those before."""

    coordinates: list[str]
    parameters: list[str]
    transformed: list[str]
    generated: list[str]


class StanModel:
    """The density has all the constants that Stan knows of, for `~` drops none here.

    If it `lowers`, it also gets SIMD code, which is compiled for its own data alone.
    """

    def __init__(self, code: str, name: str, data: str, *, lowers: bool = True) -> None:
        self._code, self._name, self._data, self._lowers = code, name, data, lowers
        self._handle = None
        self.load(shows_progress=True)

    def __getstate__(self) -> dict[str, Any]:
        texts = {name: vars(self)[name] for name in ("_code", "_name", "_data", "_lowers")}
        return texts | {"_handle": None}

    def load(self, *, shows_progress: bool = False) -> None:
        """Compile it, unless this machine has; and give it its data."""
        if self._handle is not None:
            return
        tools = toolchain.find_toolchain()

        def build() -> tuple[Any, bytes]:
            with announced("the Stan program") if shows_progress else nullcontext():
                return _opened(content := tools.compile(self._code, self._name)), content

        own = (
            toolchain.INTERFACE.read_text(),
            module_digest(toolchain.INTERFACE.with_name("toolchain.py")),
        )
        key = self._code, self._name, tools.version, *tools.compiler, *own
        self._library = library = load_or_build(key, (), build, _opened)
        handle = library.cpm_new(self._data.encode())
        if shows_progress:
            self._pass_on_prints()
        if handle is None:
            raise ModelError(f"Stan does not accept the data: {self.message}")
        weakref.finalize(self, library.cpm_delete, handle).atexit = False
        self.names = Names._make(library.cpm_names(handle, n).decode().split() for n in range(4))
        size = len(self.names.coordinates)
        self._widths = 1, size + 1, len(self.names.generated), len(self.names.parameters), size
        own_gradient = partial(self._evaluate, handle, Output.GRADIENT)
        self.lowered = Lowered([])
        if self._lowers:
            self.lowered = lowered(tools, self._code, self._data, size, own_gradient)
        self._handle = handle

    @property
    def message(self) -> str:
        """Stan's words for the last rejection or error in this thread's latest call."""
        return str(self._library.cpm_message().decode(errors="replace").strip())

    def evaluate(self, output: Output, points: Floats, *, shows_prints: bool = False) -> Floats:
        """A row for each point. A rejection gives a density of zero, or values of NaN."""
        return self._evaluate(self._handle, output, points, shows_prints)

    def evaluate_quickly(self, output: Output, points: Floats) -> Floats:
        """The same up to rounding, by the SIMD code wherever that has an answer."""
        if output >= len(self.lowered.codes):
            return self.evaluate(output, points)
        rows = self.lowered.codes[output](points)
        if not (is_finite := np.isfinite(rows)).all():
            left = ~is_finite.all(axis=1)
            rows[left] = self.evaluate(output, points[left])
        return rows

    def _evaluate(
        self, handle: Any, output: Output, points: Floats, shows_prints: bool = False
    ) -> Floats:
        points = np.ascontiguousarray(points, np.float64)
        rows = np.empty((len(points), self._widths[output]))
        failed = self._library.cpm_evaluate(
            handle, output, points.ctypes.data, *points.shape, rows.ctypes.data, rows.shape[1],
            shows_prints,
        )  # fmt: skip
        if failed >= 0:
            raise ModelError(f"The Stan program stopped: {self.message}")
        if shows_prints:
            self._pass_on_prints()
        return rows

    def _pass_on_prints(self) -> None:
        sys.stderr.write(self._library.cpm_printed().decode(errors="replace"))


class StanProgram(NamedTuple):
    """`Program`. Stan stores a matrix by column, and the engine everything by row."""

    model: StanModel
    output: Output
    #: For each of Stan's coordinates, the column of a point; None if they are in the same order.
    inputs: Integers | None = None
    #: For each column of the result, that of Stan's.
    outputs: Integers | None = None

    def load(self) -> None:
        """`Program.load`."""
        self.model.load()

    def __call__(self, points: Floats, centring: Floats | None = None) -> Floats:
        rows = self.model.evaluate_quickly(self.output, _in_order(points, self.inputs))
        return _in_order(rows, self.outputs)


def _in_order(rows: Floats, columns: Integers | None) -> Floats:
    return rows if columns is None else rows.take(columns, axis=1)


def _opened(content: bytes) -> Any:
    with tempfile.NamedTemporaryFile(prefix="cpm-stan-", suffix=".so") as file:
        file.write(content)
        file.flush()
        try:
            library = ctypes.CDLL(file.name)
        except OSError as error:
            raise ModelError(f"The compiled Stan program cannot be loaded: {error}") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library
