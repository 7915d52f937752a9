"""`with_data` for a NumPyro model. The new arrays become arguments of the compiled code.

JAX compiles for fixed shapes, so there is a template for each. A model whose priors depend on the
arrays, or that needs their values in Python, is read and compiled for each data set.
"""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from cpm_dask.errors import ModelError
from cpm_dask.frontends.imported.deferred import DeferredModel
from cpm_dask.frontends.imported.model import ImportedModel
from cpm_dask.frontends.imported.template import PROGRAMS, Template, misfit
from cpm_dask.frontends.numpyro.call import Call, widened
from cpm_dask.frontends.numpyro.reader import Reader, reading_a_model

logger = logging.getLogger(__name__)


class NumPyroData:
    """The model with the arguments of its import."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._templates: dict[object, Template | None] = {}

    def __call__(self, given: Mapping[str, Any]) -> ImportedModel:
        """`with_data`."""
        given = dict(sorted(given.items()))
        call = self._call.with_data(given)
        try:
            with reading_a_model():
                return self._read(Reader(call), given)
        except ModelError as error:
            raise misfit(given, str(error)) from None

    def _read(self, reader: Reader, given: Mapping[str, Any]) -> ImportedModel:
        arrays = {name: widened(np.asarray(v)) for name, v in given.items() if _is_numbers(v)}
        others = [(name, value) for name, value in given.items() if name not in arrays]
        if not all(isinstance(value, int | str | None) for _, value in others):
            return reader.imported()
        key = *others, *((name, array.shape, array.dtype) for name, array in arrays.items())
        arguments = dict.fromkeys(PROGRAMS, tuple(arrays.values()))
        if key not in self._templates:
            self._templates[key] = _template(reader, arrays, arguments)
        if (template := self._templates[key]) is None:
            return reader.imported()
        description = reader.description(template.no_evidence)
        level = template.with_data(arguments, description).level()
        if not np.isfinite(level):  # The long way finds a start, or names the site that has none.
            return reader.imported()
        if not len(template.reading.hierarchy):
            description = description._replace(signature=level)
        read = partial(template.with_data, arguments, description)
        return DeferredModel(read, description, level, reader.observations)


def _is_numbers(value: Any) -> bool:
    is_array = type(value) is np.ndarray or isinstance(value, jax.Array)
    return isinstance(value, float) or (is_array and value.dtype.kind in "biuf")


def _template(reader: Reader, arrays: Mapping[str, Any], arguments: Any) -> Template | None:
    try:
        if reader.priors_depend_on(arrays):
            return None
        return Template.first_true(reader.readings(arrays), lambda _: arguments)
    except Exception:  # Whatever the model raises at a traced array, it can do without one.
        logger.info("The NumPyro model is compiled for each data set.", exc_info=True)
        return None
