"""A model whose programs take its data as arguments, so that many data sets share their code."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.errors import InputError
from cpm_dask.frontends.description import Description
from cpm_dask.frontends.imported.program import Reading, assemble
from cpm_dask.numerics.arrays import Floats

#: For each program of a `CompiledDensity`, by its field: what follows the points and the centring.
Arguments = Mapping[str, tuple[Any, ...]]
PROGRAMS = "log_density_program", "gradient_program", "values_program", "factors_program"


class Template:
    """A reading that is true to its original, without its data. It reaches each worker once."""

    is_shared_by_fits = True

    def __init__(self, reading: Reading) -> None:
        self.reading = reading._replace(original=None, observations=None)
        self.no_evidence = reading.description.no_evidence

    @classmethod
    def first_true(
        cls, readings: Iterable[Reading], arguments: Callable[[Reading], Arguments],
        normalised: bool = False,
    ) -> "Template":  # fmt: skip
        """As `assemble` chooses, with the data that the readings were made from."""
        tried: list[Template] = []

        def with_data() -> Iterator[Reading]:
            for reading in readings:
                tried.append(template := cls(reading))
                own = template.with_data(arguments(reading), reading.description)
                yield reading._replace(density=own.density)

        tried_last = assemble(with_data(), normalised).describe()
        tried[-1].no_evidence = tried_last.get("no_evidence")
        return tried[-1]

    def with_data(self, arguments: Arguments, description: Description) -> Reading:
        """For one data set."""
        density = self.reading.density
        bound: dict[str, Any] = {
            role: _Bound(self, role, arguments[role]) for role in PROGRAMS if getattr(density, role)
        }
        return self.reading._replace(density=density._replace(**bound), description=description)


class _Bound(NamedTuple):
    """`Program`."""

    template: Template
    role: str
    arguments: tuple[Any, ...]

    @property
    def _program(self) -> Any:
        return getattr(self.template.reading.density, self.role)

    def load(self) -> None:
        self._program.load()

    def __call__(self, points: Floats, centring: Floats) -> Floats:
        output: Floats = self._program(points, centring, *self.arguments)
        return output


def misfit(data: Mapping[str, Any], reason: str) -> InputError:
    """The refusal of these data, each with its shape."""
    shapes = {name: getattr(value, "shape", ()) for name, value in data.items()}
    named = ", ".join(f'"{name}"' + f" {shape}" * bool(shape) for name, shape in shapes.items())
    return InputError(f"The data {named} do not fit the model: {reason.strip().rstrip('.')}.")


def as_numbers(name: str, value: Any) -> np.typing.NDArray[Any]:
    """A new array, in C's order."""
    try:
        array = np.array(value, order="C")
        array = array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError):
        array = np.array("")
    if array.dtype.kind not in "biuf":
        raise InputError(f'The data "{name}" must be a number, or a rectangular array of numbers.')
    if np.ma.is_masked(value) or np.isnan(array).any():
        raise InputError(f'The data "{name}" have a missing value. Fill it in, or drop its row.')
    return array
