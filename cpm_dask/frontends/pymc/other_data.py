"""`with_data` for a PyMC model. Its `pm.Data` become arguments of the compiled code.

One template serves all data sets that leave the priors as they are. A prior that changes with the
data, in its parameters or in its length, needs the model to be read again.
"""

import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, graph_replace
from pytensor.tensor import TensorType

from cpm_dask.errors import CpmError, InputError, quoted
from cpm_dask.frontends.imported.deferred import DeferredModel
from cpm_dask.frontends.imported.program import NoStart, Reading
from cpm_dask.frontends.imported.template import PROGRAMS, Arguments, Template, as_numbers, misfit
from cpm_dask.frontends.pymc import graphs
from cpm_dask.frontends.pymc.families import plain
from cpm_dask.frontends.pymc.observations import PyMCObservations
from cpm_dask.frontends.pymc.original import AS_PYTHON
from cpm_dask.frontends.pymc.reader import Listing, Reader

#: By shared variable: a `pm.Data`, or the length of a dimension.
Values = dict[Any, Any]


class _Trial(NamedTuple):
    """The model with one data set, at a point. Python checks each shape and each index."""

    observed: list[Any]
    terms: list[Any]
    #: By name, of the variables that a run may estimate.
    shapes: dict[str, tuple[int, ...]]


class PyMCData:
    """The model with its data as they were at its import."""

    def __init__(self, model: Any, normalised: bool) -> None:
        self._model, self._normalised, self._count = model, normalised, len(model.named_vars)
        used = [*model.named_vars.values(), *model.rvs_to_values.values()]
        shared = graphs.shared_arrays([*used, *model.dim_lengths.values()])
        self._imported: Values = {variable: variable.get_value(borrow=True) for variable in shared}
        #: The programs' input for each that can be one. The others stay constants.
        self._inputs = {v: v.type() for v in shared if isinstance(v.type, TensorType)}
        self._trials: dict[bytes, tuple[Reader, Callable[[Values], _Trial]]] = {}
        self._templates: dict[object, tuple[Template, Callable[..., list[Any]]]] = {}

    def __call__(self, given: Mapping[str, Any]) -> DeferredModel:
        """`with_data`."""
        if len(self._model.named_vars) != self._count:
            raise InputError("The PyMC model has changed since its import. Call from_pymc again.")
        values = self._values(given)
        arrays = tuple(values[variable] for variable in self._inputs)
        with self._refusing(values):
            fixed = [value for v, value in values.items() if v not in self._inputs]
            priors = pickle.dumps([[(a.shape, a.tobytes()) for a in self._priors(*arrays)], fixed])
            if priors not in self._trials:
                self._trials[priors] = self._prepare_trial(values)
            reader, try_out = self._trials[priors]
            trial = try_out(values)
        description = reader.description(trial.shapes, trial.observed)
        arguments = partial(_arguments, arrays, len(description.names()), trial)
        if (key := (priors, *(v.name for v in description.derived))) not in self._templates:
            self._templates[key] = self._template(values, arguments)
        template, log_density = self._templates[key]
        reading = template.reading
        (level,) = log_density(reading.fixed_point, reading.density.centring, *arrays)[0]
        is_librarys = np.isfinite(level) and not len(reading.hierarchy)
        description = description._replace(
            no_evidence=template.no_evidence, signature=float(level) if is_librarys else None
        )
        read = partial(template.with_data, arguments(reading), description)
        observe = partial(self._observations, values, trial.observed)
        model = DeferredModel(read, description, float(level), observe)
        if not np.isfinite(level):
            with self._refusing(values, reader.impossible(trial.terms)):
                model.density  # noqa: B018 - It looks for a point at which they are possible.
        return model

    def _values(self, given: Mapping[str, Any]) -> Values:
        model, values, resized = self._model, dict(self._imported), dict[str, str]()
        known = {v.name: v for v in model.data_vars if v in values}
        for name, value in given.items():
            if name not in known:
                has = f"It has {quoted(known)}." if known else "Wrap its data in pm.Data."
                raise InputError(f'The PyMC model has no pm.Data named "{name}". {has}')
            old = self._imported[known[name]]
            values[known[name]] = array = _like(name, value, old)
            for axis, dim in enumerate(model.named_vars_to_dims.get(name, ())):
                if (length := model.dim_lengths.get(dim)) not in values:
                    continue
                if (first := resized.setdefault(dim, name)) != name and (
                    values[length] != array.shape[axis]
                ):
                    reason = f'they differ in the length of "{dim}"'
                    raise misfit({first: values[known[first]], name: array}, reason)
                if axis and array.shape[axis] != old.shape[axis] and self._labels_a_parameter(dim):
                    raise misfit({name: array}, f'"{dim}" has {old.shape[axis]} labels')
                values[length] = np.array(array.shape[axis], length.dtype)
        return values

    def _labels_a_parameter(self, dim: str) -> bool:
        dims = (self._model.named_vars_to_dims.get(v.name, ()) for v in self._model.free_RVs)
        return self._model.coords.get(dim) is not None and any(dim in own for own in dims)

    @contextmanager
    def _refusing(self, values: Values, reason: str | None = None) -> Iterator[None]:
        try:
            yield
        except (ArithmeticError, AssertionError, IndexError, TypeError, ValueError) as error:
            if isinstance(error, CpmError) and reason is None:
                raise
            raise self._misfit(values, reason or str(error).partition("\n")[0]) from None

    def _misfit(self, values: Values, reason: str) -> InputError:
        return misfit({v.name: values[v] for v in self._model.data_vars if v in values}, reason)

    @contextmanager
    def _holding(self, values: Values) -> Iterator[None]:
        """The user's model has these for a while, and then its own again."""
        own = {variable: variable.get_value(borrow=True) for variable in values}
        try:
            for variable, value in values.items():
                variable.set_value(value, borrow=True)
            yield
        finally:
            for variable, value in own.items():
                variable.set_value(value, borrow=True)

    def _function(self, inputs: list[Any], outputs: list[Any]) -> Callable[..., list[Any]]:
        """In Python, of these inputs and then the data."""
        if not outputs:
            return lambda *_: []
        outputs = graphs.frozen(graph_replace(outputs, self._inputs, strict=False))
        return _as_python([*inputs, *self._inputs.values()], outputs)

    @cached_property
    def _priors(self) -> Callable[..., list[Any]]:
        """From the data, all that the priors take from them."""
        with self._holding(self._imported):
            return self._function([], list(map(plain, _not_random_parts(self._model.free_RVs))))

    def _reader(self) -> Reader:
        return Reader(self._model, Listing.whole(self._model), self._inputs)

    def _prepare_trial(self, values: Values) -> tuple[Reader, Callable[[Values], _Trial]]:
        with self._holding(values):
            reader = self._reader()
            observed, terms, named = reader.observed, reader.terms, reader.named
            function = self._function(list(reader.initial), [*observed, *terms, *named.values()])

        def try_out(values: Values) -> _Trial:
            found = iter(function(*reader.initial.values(), *map(values.get, self._inputs)))
            return _Trial(
                [np.array(next(found)) for _ in observed],
                [next(found) for _ in terms],
                {name: np.shape(next(found)) for name in named},
            )

        return reader, try_out

    def _template(
        self, values: Values, arguments: Callable[[Reading], Arguments]
    ) -> tuple[Template, Callable[..., list[Any]]]:
        """With its log density as Python."""
        with self._holding(values):
            reader = self._reader()
            try:
                template = Template.first_true(reader.readings(), arguments, self._normalised)
            except NoStart:
                raise self._misfit(values, reader.impossible()) from None
        program: Any = template.reading.density.log_density_program
        inputs, output = program.graph()
        return template, _as_python(inputs, [output])

    def _observations(self, values: Values, observed: list[Any]) -> PyMCObservations:
        with self._holding(values):
            return PyMCObservations(self._model, observed, self._inputs)


def _arguments(arrays: tuple[Any, ...], names: int, trial: _Trial, reading: Reading) -> Arguments:
    """Each program is told the width of its output."""
    factors = sum(map(np.size, trial.terms))
    widths = 1, reading.coordinates.size + 1, names + 2 * len(reading.hierarchy), factors
    return {role: (width, *arrays) for role, width in zip(PROGRAMS, widths, strict=True)}


def _like(name: str, value: Any, old: Any) -> Any:
    """The value, in the type that the model has for it."""
    if not isinstance(old, np.ndarray):  # A sparse matrix.
        return value
    if (array := as_numbers(name, value)).ndim != old.ndim:
        raise misfit({name: array}, f"it was made with data of shape {old.shape}")
    with np.errstate(all="ignore"):
        converted = array.astype(old.dtype, copy=False)
    if old.dtype.kind != "f" and not np.array_equal(converted, array):
        raise misfit({name: array}, f"it takes whole numbers there, of the type {old.dtype}")
    return converted


def _not_random_parts(variables: list[Any]) -> list[Any]:
    """The largest expressions under these that depend on data, and on nothing random."""

    def depends_on(variable: Any, *, data: bool) -> bool:
        shared = (v for v in ancestors([variable]) if isinstance(v, SharedVariable))
        return any(hasattr(each.type, "dtype") == data for each in shared)

    found, waiting, seen = [], list(variables), set(variables)
    while waiting:
        if not depends_on(variable := waiting.pop(), data=True):
            continue
        if not depends_on(variable, data=False) and hasattr(variable.type, "dtype"):
            found.append(variable)
            continue
        waiting += (new := [each for each in variable.owner.inputs if each not in seen])
        seen.update(new)
    return found


def _as_python(inputs: list[Any], outputs: list[Any]) -> Callable[..., list[Any]]:
    with warnings.catch_warnings(action="ignore"):
        function = pytensor.function(inputs, outputs, mode=AS_PYTHON, on_unused_input="ignore")

    def call(*values: Any) -> list[Any]:
        with warnings.catch_warnings(action="ignore"):
            return list(function(*values))

    return call
