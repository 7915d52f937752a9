"""A Stan program as an imported model."""

import json
import os
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cpm_dask.errors import InputError, ModelError, quoted
from cpm_dask.frontends.description import Description, derived_that_fit
from cpm_dask.frontends.imported.deferred import DeferredModel
from cpm_dask.frontends.imported.model import ImportedModel
from cpm_dask.frontends.imported.program import CompiledDensity, NoStart, Reading, assemble
from cpm_dask.frontends.stan.inputs import Data, Source, read_data, read_program
from cpm_dask.frontends.stan.layout import Placed, place_variables, read_coordinates
from cpm_dask.frontends.stan.library import Output, StanModel, StanProgram
from cpm_dask.frontends.stan.observations import StanObservations
from cpm_dask.frontends.stan.toolchain import find_toolchain

_NO_EVIDENCE = (
    "a Stan program need not have all its constants: a bound with no truncation term, for one, "
    "leaves a prior unnormalised. If yours has them, pass normalised=True."
)
_TRIALS = 16


def read_model(program: str | os.PathLike[str], data: Data, normalised: bool) -> ImportedModel:
    """`from_stan`."""
    source = _source(program)
    given = read_data(data, source.information["inputs"])
    model = _assembled(*_read(source, given, lowers=True), normalised)
    model.with_other_data = partial(_with_data, source, given, normalised)
    return model


def read_folder(
    program: Path, folder: Path, normalised: bool
) -> dict[str, ImportedModel | InputError]:
    """By the name of each JSON file there: its model, or why it has none."""
    source, models = _source(program), dict[str, ImportedModel | InputError]()
    files = [file for file in folder.iterdir() if file.suffix.lower() == ".json"]
    for file in sorted(file for file in files if not file.name.startswith(".")):
        name = file.name if file.stem in models else file.stem
        try:
            given = read_data(file, source.information["inputs"])
            models[name] = _with_data(source, given, normalised, {})
        except InputError as error:
            models[name] = error
    if not models:
        raise InputError(f"The folder {folder} has no .json file.")
    return models


def _source(program: str | os.PathLike[str]) -> Source:
    source = read_program(program, find_toolchain())
    if not source.information["parameters"]:
        raise ModelError("The Stan program has no parameter, so there is nothing to estimate.")
    return source


def _with_data(
    source: Source, imported: Mapping[str, Any], normalised: bool, data: Mapping[str, Any]
) -> ImportedModel:
    declared = source.information["inputs"]
    for name in data.keys() - declared.keys():
        has = quoted(declared) or "none"
        raise InputError(f'The Stan program has no data named "{name}". It has {has}.')
    reading, reason = _read(source, {**imported, **read_data(data, declared)}, lowers=False)
    if not np.isfinite(level := reading.level()):
        return _assembled(reading, reason, normalised)
    description = reading.description._replace(
        no_evidence=None if normalised else _NO_EVIDENCE, signature=level
    )
    observations, bare = reading.observations, reading._replace(observations=None)
    return DeferredModel(lambda: bare, description, level, lambda: observations)


def _read(source: Source, given: Mapping[str, Any], *, lowers: bool) -> tuple[Reading, str]:
    """With Stan's reason, if it rejects the start."""
    blocks = source.information
    model = StanModel(source.code, source.name, json.dumps(given), lowers=lowers)
    if not (size := len(model.names.coordinates)):
        raise ModelError("The Stan program's parameters are empty with these data.")
    declared = (
        blocks["parameters"] | blocks["transformed parameters"] | blocks["generated quantities"]
    )
    every = place_variables(model.names.generated, declared)
    parameters = [each for each in every if each.columns[0] < len(model.names.parameters)]
    derived = _derived(model, every[len(parameters) :])
    shown = np.concatenate([each.columns for each in (*parameters, *derived)])
    description = Description(
        [each.variable for each in parameters], [each.variable for each in derived],
        no_evidence=_NO_EVIDENCE,
        left_out=[e.variable.name for e in every[len(parameters) :] if e.columns[0] not in shown],
    )  # fmt: skip
    description.names()  # It refuses a model that is too large.
    coordinates, order = read_coordinates(model, parameters)
    inputs = None if (order == np.arange(size)).all() else np.argsort(order)
    density = CompiledDensity(
        StanProgram(model, Output.LOG_DENSITY, inputs),
        StanProgram(
            model, Output.GRADIENT, inputs, None if inputs is None else np.append(order, size)
        ),
        StanProgram(model, Output.VALUES, inputs, shown),
        np.zeros((2, 0)),
        gradient_has_value=True,
    )
    start = np.zeros(size)
    model.evaluate(Output.LOG_DENSITY, start[None], shows_prints=True)
    reason = model.message
    reading = Reading(
        density, coordinates, description, None, start, np.full((1, size), np.nan), np.arange(0),
        (), may_be_improper=True, may_be_centred=True,
        observations=StanObservations(source, given, model, every),
        repeatable=int((shown < len(model.names.transformed)).sum()),
    )  # fmt: skip
    return reading, reason


def _assembled(reading: Reading, reason: str, normalised: bool) -> ImportedModel:
    try:
        return assemble([reading], normalised)
    except NoStart:
        raise ModelError(
            "The Stan program's density is zero or undefined wherever it was tried, between -2 and "
            f"2 on the unconstrained scale. Declare each parameter's bounds. {reason}"
        ) from None


def _derived(model: StanModel, every: list[Placed]) -> list[Placed]:
    """Those that a run can estimate."""
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (_TRIALS, len(model.names.coordinates)))
    is_unset = None
    for point in points:
        values = model.evaluate(Output.VALUES, point[None])[0]
        if not model.message:
            # Stan's whole numbers start at the least that they can hold.
            is_unset = (np.isnan(values) | (values == -(2**31))) & (is_unset is None or is_unset)
    unset = [e.variable.name for e in every if is_unset is not None and is_unset[e.columns].any()]
    if unset:
        warnings.warn(
            f"The Stan program gives no value to some of {quoted(unset)}, which is left out.",
            stacklevel=5,
        )
    kept = derived_that_fit([each.variable for each in every if each.variable.name not in unset])
    return [each for each in every if each.variable in kept]
