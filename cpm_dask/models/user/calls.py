"""Calls into the user's code, with errors that say which function failed and at what values."""

import math
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.errors import ModelError
from cpm_dask.models.user.priors import Parameters
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import poll

VECTORISING = (
    "It is given many draws at once, on the first axis of every parameter, and must return one "
    "value for each. For a function that takes one draw at a time, pass vectorized=False to Model."
)


def call(label: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the user's function. Its floating-point warnings are moot, for its output is checked."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent]
        lines = [*traceback.format_list(theirs), *traceback.format_exception_only(error)]
        raise ModelError(f"{label} raised an error:\n{''.join(lines).rstrip()}") from error


def as_numbers(label: str, value: Any) -> Floats:
    """The user's output as floats."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"{label} must return real numbers, not {type(value).__name__}.")
    return array.astype(np.float64, copy=False)


def show(parameters: Parameters, row: int) -> str:
    """One draw, for an error message."""
    return ", ".join(
        f"{name} = {np.array2string(np.asarray(values[row]), precision=6, threshold=20)}"
        for name, values in parameters.items()
    )


def log_densities(label: str, values: Floats, parameters: Parameters, advice: str) -> Floats:
    """One number or -inf for each draw, or else an error."""
    count = len(next(iter(parameters.values())))
    if values.shape not in ((count,), (count, 1)):
        raise ModelError(
            f"{label} returned shape {values.shape} for {count} draws, where shape ({count},) is "
            f"needed. {VECTORISING}"
        )
    values = values.reshape(count)
    if not (values < np.inf).all():
        row = int(np.argmin(values < np.inf))
        value = "NaN" if np.isnan(values[row]) else "+inf"
        raise ModelError(f"{label} is {value} at {show(parameters, row)}. {advice}")
    return values


class DrawFunction(NamedTuple):
    """A function of the parameters, called on whole batches or on one draw at a time."""

    label: str
    function: Callable[[Parameters], Any]
    vectorized: bool
    batch_size: int

    def __call__(
        self,
        parameters: Parameters,
        pack: Callable[[Any, str, tuple[int, ...]], Floats] | None = None,
    ) -> Floats:
        """The function's values, with the draws on the first axis.

        `pack(output, label, leading shape)` makes an array of an output that is not one.
        """
        count, parts = len(next(iter(parameters.values()))), []
        stride = math.ceil(count / math.ceil(count / self.batch_size)) if self.vectorized else 1
        for start in range(0, count, stride):
            poll()
            rows = slice(start, start + stride) if self.vectorized else start
            draws = {name: values[rows].copy() for name, values in parameters.items()}
            output = call(self.label, self.function, draws)
            size = min(stride, count - start)
            if pack is not None:
                part = pack(output, self.label, (size,) if self.vectorized else ())
            else:  # A copy, for the function may write its next values into the same array.
                part = np.array(as_numbers(self.label, output))
            if self.vectorized and part.shape[:1] != (size,):
                raise ModelError(
                    f"{self.label} returned shape {part.shape} for {size} draws, where shape "
                    f"({size}, ...) is needed. {VECTORISING}"
                )
            parts.append(part if self.vectorized else part[None])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
