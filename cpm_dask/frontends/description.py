"""A model's variables: their names, shapes and labels, for `Target.describe`."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cpm_dask import labels
from cpm_dask.errors import ModelError
from cpm_dask.smc.statistics import MOST_STATISTICS

#: Every derived value is computed and summed for every particle, so many would rule the run time.
MOST_DERIVED = 5000
#: Reasons for `unsupported` that the importers share.
ATOM = "it is continuous, yet takes some single values with positive probability"
FIXED_SUM = "its counts have a fixed sum. Use a Categorical variable for each trial"


def unsupported(name: str, reason: str) -> ModelError:
    """The refusal of a variable that the sampler cannot treat rightly."""
    return ModelError(f'The variable "{name}" is not supported: {reason.rstrip(".")}.')


class Variable(NamedTuple):
    """A parameter, or a quantity that is derived from the parameters."""

    name: str
    shape: tuple[int, ...]
    #: A name for each axis that has one.
    dims: tuple[str | None, ...] = ()
    is_discrete: bool = False
    #: The type of its values, if they are discrete.
    dtype: str = "int64"

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)


def derived_that_fit(derived: Sequence[Variable]) -> list[Variable]:
    """All of them; or the smallest, with a warning that names the others."""
    by_size = sorted(derived, key=lambda variable: variable.size)
    totals = itertools.accumulate(variable.size for variable in by_size)
    left_out = [v for v, total in zip(by_size, totals, strict=True) if total > MOST_DERIVED]
    if left_out:
        shown = ", ".join(f'"{variable.name}" ({variable.size:,})' for variable in left_out)
        warnings.warn(
            f"A run estimates at most {MOST_DERIVED:,} deterministic values, so it leaves out "
            f"{shown}. Compute those afterwards, from result.draws or with result.expect.",
            stacklevel=3,
        )
    return [variable for variable in derived if variable.size and variable not in left_out]


class Description(NamedTuple):
    """All that a reader of results needs to know of the model."""

    parameters: Sequence[Variable]
    derived: Sequence[Variable] = ()
    coords: Mapping[str, Sequence[Any]] = {}
    #: Further entries: those of `describe_data`, or of `describe_caveats`.
    entries: Mapping[str, Any] = {}
    no_evidence: str | None = None
    #: The derived variables that were too large to estimate.
    left_out: Sequence[str] = ()
    #: A number that changes with an imported model's density or its data.
    signature: float | None = None

    def names(self) -> tuple[str, ...]:
        """One for each element: "beta[age]" along an axis with distinct labels, else "beta[0]"."""
        variables = [*self.parameters, *self.derived]
        if (count := sum(variable.size for variable in variables)) > MOST_STATISTICS:
            largest = max(variables, key=lambda variable: variable.size)
            raise ModelError(
                f"There are {count:,} values to estimate, past the limit of {MOST_STATISTICS:,}. "
                f'"{largest.name}" has {largest.size:,} of them.'
            )
        names = tuple(name for variable in variables for name in self._element_names(variable))
        if len(set(names)) < len(names) or len({v.name for v in variables}) < len(variables):
            raise ModelError("A statistic or a parameter has the name of another. Rename it.")
        return names

    def _element_names(self, variable: Variable) -> list[str]:
        if not variable.shape:
            return [variable.name]
        axes = []
        for length, dim in zip(variable.shape, self._dims(variable), strict=True):
            texts = list(map(labels.as_text, self.coords.get(dim, ())))
            axes.append(texts if len(set(texts)) == length else list(map(str, range(length))))
        return [f"{variable.name}[{','.join(index)}]" for index in itertools.product(*axes)]

    def _dims(self, variable: Variable) -> list[str]:
        """Any axis without a name of its own gets the one that ArviZ would give it."""
        given = variable.dims + (None,) * (len(variable.shape) - len(variable.dims))
        return [
            dim
            if dim is not None
            and dim not in given[:axis]
            and len(self.coords.get(dim, range(length))) == length
            else f"{variable.name}_dim_{axis}"
            for axis, (length, dim) in enumerate(zip(variable.shape, given, strict=False))
        ]

    def to_json(self) -> dict[str, Any]:
        """`Target.describe`."""
        variables = [*self.parameters, *self.derived]
        dims = {v.name: self._dims(v) for v in variables if any(v.dims)}
        used = set(itertools.chain(*dims.values()))
        coords = {dim: values for dim, values in self.coords.items() if dim in used}
        plain = {dim: list(map(labels.as_number_or_text, each)) for dim, each in coords.items()}
        times = [dim for dim, each in coords.items() if all(map(labels.is_plain_time, each))]
        whole = {d: list(map(labels.to_json, each)) for d, each in coords.items() if d not in times}
        optional = {
            "derived": {variable.name: list(variable.shape) for variable in self.derived},
            "dtypes": {
                variable.name: variable.dtype for variable in variables if variable.is_discrete
            },
            "dims": dims,
            "coords": plain,
            "coord_dtypes": dict.fromkeys(times, "datetime64[us]"),  # ArviZ cannot plot [ns].
            "labels": {dim: each for dim, each in whole.items() if each != plain[dim]},
            "no_evidence": self.no_evidence,
            **self.entries,
            "left_out": list(self.left_out),
            "signature": self.signature,
        }
        return {
            "kind": "model",
            "parameters": {variable.name: list(variable.shape) for variable in self.parameters},
            **{key: value for key, value in optional.items() if value},
        }
