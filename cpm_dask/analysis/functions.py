"""Calls of a user's function on stored points, with the checks that its mean can be estimated."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from cpm_dask.analysis.variables import Variables
from cpm_dask.errors import ModelError
from cpm_dask.numerics.arrays import Floats

_BATCH, _BATCH_VALUES = 1024, 2**22
_LARGEST = 1e150
_VECTORISING = (
    "It is given many draws at once, on the first axis of every array, and must return a value for "
    "each. For a function that takes one draw at a time, pass vectorized=False."
)
#: Equal outputs in so many calls show that a function is not random.
_REPEATS = 12
#: A random function is called this often on copies of a draw, alone and among others. Its two
#: means must lie within so many standard errors.
_CALLS, _STANDARD_ERRORS = 128, 8.0


class StoredFunction:
    """`function(draws)`, or `function(draws, rng)` if it needs two arguments."""

    def __init__(
        self, name: str, function: Callable[..., Any], variables: Variables, vectorized: bool
    ) -> None:
        self._label = f'The function "{name}"'
        if not callable(function):
            raise ModelError(f"{self._label} must be a function, not {function!r}.")
        self._function, self._variables, self._vectorized = function, variables, vectorized
        self._takes_rng = _needs_two_arguments(function)
        #: Of one draw's value. The first call sets it.
        self.shape: tuple[int, ...] | None = None

    def __call__(self, rng: Generator, values: Floats) -> Floats:
        """A flat row of finite outputs for each row of statistics."""
        size = max(2, min(_BATCH, _BATCH_VALUES // values.shape[1])) if self._vectorized else 1
        starts = range(0, len(values), size)
        outputs = np.concatenate([self._batch(rng, values[row : row + size]) for row in starts])
        if not (is_finite := (np.abs(outputs) < _LARGEST).all(axis=1)).all():
            draw = ", ".join(
                f"{name} = {np.array2string(array[0], precision=6, threshold=20)}"
                for name, array in self._draws(values[[is_finite.argmin()]]).items()
            )
            raise ModelError(
                f"{self._label} is NaN, infinite or too large to square at {draw}. Make it finite "
                "wherever the posterior has mass."
            )
        return outputs

    def _draws(self, values: Floats) -> dict[str, NDArray[Any]]:
        return {name: each.read(values) for name, each in self._variables.by_name.items()}

    def _batch(self, rng: Generator, values: Floats) -> Floats:
        # Much code drops an axis of length one.
        draws = self._draws(values[[0, 0]] if len(values) == 1 else values)
        lead: tuple[int, ...] = (max(len(values), 2),)
        if not self._vectorized:
            draws, lead = {name: array[0] for name, array in draws.items()}, ()
        array = self._call(rng, draws)
        if self.shape is None:
            self.shape = array.shape[len(lead) :]
        if array.shape != (*lead, *self.shape) or not array.size:
            raise ModelError(
                f"{self._label} returned shape {array.shape} for {lead[0]} draws. {_VECTORISING}"
                if self._vectorized
                else f"{self._label} must return one shape, with an element; not {array.shape}."
            )
        return array.reshape(*lead or [1], -1)[: len(values)]

    def _call(self, rng: Generator, draws: dict[str, NDArray[Any]]) -> Floats:
        """The output as a new array of floats, with NaN for any that is masked."""
        try:
            with np.errstate(all="ignore"):
                output = np.ma.asarray(self._function(draws, *[rng] * self._takes_rng))
        except Exception as error:
            is_shape = self._vectorized and isinstance(error, ValueError | TypeError | IndexError)
            hint = _VECTORISING * is_shape
            if isinstance(error, KeyError):
                hint = f"The draws have {', '.join(draws)}."
            raise ModelError(f"{self._label} raised {error!r}. {hint}".rstrip()) from error
        if output.dtype.kind not in "biuf":
            raise ModelError(f"{self._label} must return real numbers, not {output.dtype}.")
        return np.asarray(np.ma.filled(output.astype(np.float64), np.nan))

    def require_draws_apart(self, rng: Generator, values: Floats) -> None:
        """A draw's output, or the law of a random one, must depend on that draw alone."""
        if not self._vectorized:
            return
        together, count = self(rng, values), len(values)
        noise = 1e-5 * np.median(np.abs(together), axis=0) + 1e-12
        # Neither subset has the first or the last draw, and each changes the order.
        for rows in (np.arange(count - 2, 0, -2), np.array([2, 1]), np.array([3])):
            apart = self(rng, values[rows])
            if np.isclose(apart, together[rows], rtol=1e-4, atol=noise).all():
                continue
            is_random = any(
                not np.array_equal(self(rng, given), output)
                for _ in range(_REPEATS)
                for given, output in ((values, together), (values[rows], apart))
            )
            if not is_random or self._law_depends_on_others(rng, values, together, noise):
                raise ModelError(
                    f"{self._label} mixes draws: its value for one depends on which others are in "
                    "the call. Look for a mean or an index over the first axis, such as b[0] for "
                    "b[:, 0]. It should give each draw's own value, which expect then averages."
                )
            return

    def _law_depends_on_others(
        self, rng: Generator, values: Floats, together: Floats, noise: Floats
    ) -> bool:
        """Numbers that a call draws once for all its draws do no harm, so there are many calls."""
        copies = slice(1, 3)
        for row in {together[:, 0].argmax(), values[:, 0].argmax(), values[:, -1].argmin()}:
            mixed = values[:: max(1, len(values) // 16)].copy()
            mixed[copies] = values[row]
            alone, among = (
                np.array([self(rng, given)[copies].mean(axis=0) for _ in range(_CALLS)])
                for given in (values[[row] * 3], mixed)
            )
            error = np.sqrt((alone.var(axis=0) + among.var(axis=0)) / _CALLS)
            gap = np.abs(alone.mean(axis=0) - among.mean(axis=0))
            if (gap > _STANDARD_ERRORS * error + noise + 1e-4 * np.abs(alone).max(axis=0)).any():
                return True
        return False


def _needs_two_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # A compiled function may have no signature.
        pass
    return False
