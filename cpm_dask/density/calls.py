"""Calls into the user's code, with errors that say which function failed and at what values."""

import math
import traceback
import tracemalloc
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpm_dask.errors import ModelError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import poll, watched_call

Parameters = dict[str, NDArray[Any]]

VECTORISING = (
    "It is given many draws at once, on the first axis of every parameter, and must return one "
    "value for each. For a function that takes one draw at a time, pass vectorized=False to Model."
)

#: What one call of a function may allocate.
_BATCH_BYTES = 2**27
_DENSITIES = ("log_likelihood", "log_density")
_OUTSIDE = "If these values are outside its domain, it should return -inf there, and not raise."

#: `(output, label, leading shape)` to a new array, for a function whose output is not one.
Pack = Callable[[Any, str, tuple[int, ...]], Floats]


def call(label: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the user's function. Its floating-point warnings are moot, for its output is checked."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Exception as error:
        raise _raised(label, error) from error


def _raised(label: str, error: Exception, where: str = "") -> ModelError:
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent]
    lines = [*traceback.format_list(theirs), *traceback.format_exception_only(error)]
    return ModelError(f"{label} raised an error{where}:\n{''.join(lines).rstrip()}")


def as_array(label: str, value: Any) -> NDArray[Any]:
    """The user's output as an array of real numbers, with NaN for any that is masked.

    It may share the user's memory, which the next call may write over.
    """
    try:
        is_list = isinstance(value, list | tuple)
        if is_list and any(isinstance(part, np.ma.MaskedArray) for part in value):
            value = np.ma.stack(value)
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"{label} must return real numbers, not {type(value).__name__}.")
    if isinstance(value, np.ma.MaskedArray) and (mask := np.ma.getmaskarray(value)).any():
        return np.where(mask, np.nan, array)
    return array


def as_numbers(label: str, value: Any) -> Floats:
    """`as_array`, as floats."""
    return as_array(label, value).astype(np.float64, copy=False)


def count_draws(parameters: Parameters) -> int:
    """The length of the first axis."""
    return len(next(iter(parameters.values())))


def select(parameters: Parameters, rows: Any) -> Parameters:
    """A copy of some draws."""
    return {name: values[rows].copy() for name, values in parameters.items()}


def show(parameters: Parameters, row: int) -> str:
    """One draw, for an error message."""
    return ", ".join(
        f"{name} = {np.array2string(np.asarray(values[row]), precision=6, threshold=20)}"
        for name, values in parameters.items()
    )


def log_densities(label: str, values: Floats, parameters: Parameters, advice: str) -> Floats:
    """One number or -inf for each draw, or else an error."""
    count = count_draws(parameters)
    if values.shape not in ((count,), (count, 1)):
        raise ModelError(
            f"{label} returned shape {values.shape} for {count} draws, where shape ({count},) is "
            f"needed. {VECTORISING}"
        )
    values = values.reshape(count)
    if not (values < np.inf).all():
        row = int(np.argmin(values < np.inf))
        value = "NaN" if np.isnan(values[row]) else "+inf"
        masked = " A masked value counts as NaN." if value == "NaN" else ""
        raise ModelError(f"{label} is {value} at {show(parameters, row)}. {advice}{masked}")
    return values


class DrawFunction(NamedTuple):
    """A function of the parameters, called on whole batches or on one draw at a time.

    It is given copies and its output is copied, so it may write into either, then or later.
    """

    label: str
    function: Callable[[Parameters], Any]
    vectorized: bool
    batch_size: int
    #: Much code, SciPy's multivariate densities too, drops an axis of length one.
    may_drop_axis: bool = True

    def __call__(self, parameters: Parameters, pack: Pack | None = None) -> Floats:
        """The function's values, with the draws on the first axis."""
        count, parts = count_draws(parameters), []
        stride = math.ceil(count / math.ceil(count / self.batch_size)) if self.vectorized else 1
        for start in range(0, count, stride):
            poll()
            rows = range(start, min(start + stride, count))
            try:
                output, lead = self._call(parameters, rows)
            except Exception as error:
                raise self._blame(parameters, rows, error) from error
            if pack is not None:
                part = pack(output, self.label, lead)
            else:
                part = np.array(as_array(self.label, output), dtype=np.float64)
            if part.shape[: len(lead)] != lead:
                raise ModelError(
                    f"{self.label} returned shape {part.shape} for {lead[0]} draws, where shape "
                    f"({lead[0]}, ...) is needed. {VECTORISING}"
                )
            parts.append(part[: len(rows)] if self.vectorized else part[None])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def within_memory(self, parameters: Parameters) -> "DrawFunction":
        """With batches that take a bounded amount, judging by a call at the first of these draws.

        The size is a power of two, so that small changes in what is allocated change no bit.
        """
        if not self.vectorized:
            return self
        draws = select(parameters, slice(2))
        size, rows = self.batch_size, range(min(count_draws(draws), self.batch_size))
        each = _peak_bytes(lambda: self._call(draws, rows)) / len(rows)
        if each * size > _BATCH_BYTES:  # The first call may have filled a cache.
            each = _peak_bytes(lambda: self._call(draws, rows)) / len(rows)
        if each * size > _BATCH_BYTES:
            size = 2 ** max(0, math.floor(math.log2(_BATCH_BYTES / each)))
        return self._replace(batch_size=size)

    def _call(self, parameters: Parameters, rows: range) -> tuple[Any, tuple[int, ...]]:
        """The output for these rows, and the shape that it should begin with."""
        chosen: slice | int | list[int] = slice(rows.start, rows.stop)
        lead: tuple[int, ...] = (len(rows),)
        if not self.vectorized:
            chosen, lead = rows.start, ()
        elif len(rows) == 1 and self.batch_size > 1 and self.may_drop_axis:
            chosen, lead = [rows.start] * 2, (2,)
        with np.errstate(all="ignore"):
            draws = select(parameters, chosen)
            return watched_call(self.label, self.function, draws, self.vectorized), lead

    def _blame(self, parameters: Parameters, rows: range, error: Exception) -> ModelError:
        """Halve a batch that raised, down to one draw that raises the same kind of error."""

        def raises(part: range) -> bool:
            poll()
            try:
                self._call(parameters, part)
            except Exception as again:
                return type(again) is type(error)
            return False

        while len(rows) > 1:
            halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
            if (half := next(filter(raises, halves), None)) is None:
                where = f" on a batch of {len(rows)} draws, though on neither half of it"
                return _raised(self.label, error, where)
            rows = half
        blamed = _raised(self.label, error, f" at {show(parameters, rows.start)}")
        return ModelError(f"{blamed}\n{_OUTSIDE}") if self.label in _DENSITIES else blamed


def _peak_bytes(work: Callable[[], Any]) -> int:
    """Of what Python and NumPy allocate. An error is for a later call to report."""
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    tracemalloc.reset_peak()
    before = tracemalloc.get_traced_memory()[0]
    try:
        with suppress(Exception):
            work()
        return tracemalloc.get_traced_memory()[1] - before
    finally:
        if not was_tracing:
            tracemalloc.stop()


def draw_functions(
    functions: Mapping[str, Any], statistics: Any, vectorized: bool, batch_size: int
) -> tuple[dict[str, DrawFunction], dict[str, DrawFunction]]:
    """The user's functions and statistics by name, each checked to be a function."""

    def wrap(label: str, function: Any) -> DrawFunction:
        if not callable(function):
            raise ModelError(f"{label} must be a function, not {function!r}.")
        return DrawFunction(label, function, vectorized, batch_size)

    if not isinstance(statistics, Mapping | None):
        raise ModelError('statistics must map names to functions, like {"theta": theta}.')
    own = {name: wrap(f'The statistic "{name}"', f) for name, f in (statistics or {}).items()}
    first = next(iter(functions))  # The others may be left out.
    return {n: wrap(n, f) for n, f in functions.items() if f is not None or n == first}, own
