"""`cross_validate`: a refit for each fold, and its predictions of the fold's held-out points."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpm_dask.analysis.held_out import HeldOut, held_out
from cpm_dask.analysis.stored_points import StoredPoints
from cpm_dask.analysis.warnings import RunWarning
from cpm_dask.errors import InputError, TrustWarning, quoted
from cpm_dask.frontends.imported.model import ImportedModel
from cpm_dask.frontends.model.model import Model
from cpm_dask.numerics.arrays import Floats
from cpm_dask.result import Result, judged
from cpm_dask.service.client.api import estimate
from cpm_dask.smc.statistics import MOST_STATISTICS, element_names
from cpm_dask.target import require_target
from cpm_dask.views.text import rounded

Data = Mapping[str, Any]
_NOTE = (
    "elpd is the log of an unbiased estimate of the predictive density. The log itself is too low, "
    "by about mcse² / 2."
)


def cross_validate(
    model: Model, folds: Iterable[tuple[Data, Data]], **options: Any
) -> pd.DataFrame:
    """The log predictive density `elpd` of each held-out point, with its Monte Carlo error `mcse`.

    The model is fitted to each fold's training data, all in one run. `attrs["elpd"]` and
    `attrs["mcse"]` are those of the sum. A fold that fails has rows of NaN.

    Args:
        model: From `from_pymc` or `from_numpyro`; or from `from_stan`, with a `log_lik`.
        folds: For each, the training data and the test data, as dicts of `with_data`'s keywords.
        **options: Those of `estimate`, such as `ess`.
    """
    if not isinstance(model, Model):
        require_target(model)
        raise InputError("cross_validate takes a model from from_pymc, from_numpyro or from_stan.")
    if options.get("draws_mb") == 0:
        raise InputError("cross_validate needs draws. Leave draws_mb out, or raise it.")
    trained, tests = dict[int, Model](), list[_Test]()
    for number, fold in enumerate(folds):
        try:
            trained[number], test = _models(model, fold)
        except InputError as refusal:
            raise type(refusal)(f"Fold {number}: {refusal}") from None
        tests.append(test)
    if not tests:
        raise InputError("There is no fold. Give a list of (train, test).")
    with warnings.catch_warnings(action="ignore", category=TrustWarning):  # They are issued below.
        results: Any = estimate(trained, **options)
    found = [test.predicted_by(results[number]) for number, test in enumerate(tests)]
    index = pd.MultiIndex.from_tuples(
        [(number, name) for number, each in enumerate(found) for name in each.names],
        names=["fold", "point"],
    )
    table = pd.DataFrame(np.vstack([each.table for each in found]), index, ["elpd", "mcse"])
    total, error = table["elpd"].sum(skipna=False), math.hypot(*(f.total_mcse for f in found))
    flagged, own = results.doubtful, dict[str, RunWarning]()
    for number, each in enumerate(found):
        for code, message in each.warnings:
            own.setdefault(code, RunWarning(code, f"In fold {number}: {message}"))
    doubtful = {
        (number, name): doubt
        for number, each in enumerate(found)
        for name in each.names
        if (doubt := flagged.get(number) or each.doubtful.get(name))
    }
    note = f"The sum is {rounded(total, error)} (mcse {rounded(error, error)}). {_NOTE}"
    doubts = [*results.warnings, *own.values()]
    about = {"elpd": float(total), "mcse": error, "store": results.store}
    return judged(table, doubts, note=note, doubtful=doubtful, **about)


def _models(model: Model, fold: Any) -> tuple[Model, "_Test"]:
    is_pair = isinstance(fold, tuple | list) and len(fold) == 2
    if not (is_pair and all(isinstance(data, Mapping) and data for data in fold)):
        raise InputError('Give (train, test), each a dict of data like {"X": X, "y": y}.')
    train, test = (model.with_data(**data) for data in fold)
    shapes = model.describe()["parameters"]
    for other in (each.describe()["parameters"] for each in (train, test)):
        if changed := [name for name in shapes | other if shapes.get(name) != other.get(name)]:
            raise InputError(
                f"The shape of {quoted(changed)} changes with the data, so a fit has no value of "
                "it for the held-out points. Integrate it out, or index it by the data."
            )
    assert isinstance(model, ImportedModel)
    assert isinstance(test, ImportedModel)
    return train, _Test(test, model.example_draws())


class _Test:
    """A fold's held-out points. Whatever is wrong with them shows here, before any run."""

    def __init__(self, model: ImportedModel, example: Mapping[str, Any]) -> None:
        self._model, self._parameters = model, model.describe()["parameters"]
        levels = self._pointwise(example)
        self._names = tuple(
            n for name, a in levels.items() for n in element_names(name, a.shape[1:])
        )
        if not 0 < len(self._names) <= MOST_STATISTICS:
            raise InputError(
                f"It holds out {len(self._names):,} points. Give it 1 to {MOST_STATISTICS:,}."
            )

    def _pointwise(self, draws: Mapping[str, Any]) -> dict[str, Floats]:
        posterior = xr.Dataset(
            {
                name: (
                    ["chain", "draw", *(f"{name} {n}" for n in range(len(shape)))],
                    draws[name][None],
                )
                for name, shape in self._parameters.items()
            }
        )
        assert self._model.observations is not None
        found = self._model.observations.log_likelihood(posterior)
        return {name: each.values for name, each in found.items()}

    def predicted_by(self, result: Result) -> HeldOut:
        """NaN, if the fit has no draws."""
        try:
            return held_out(StoredPoints(result._run), self._pointwise)
        except InputError as error:
            doubts = [RunWarning("no_estimate", str(error))] * bool(result._run.counted)
            table = np.full((len(self._names), 2), np.nan)
            return HeldOut(
                self._names, table, math.nan, dict.fromkeys(self._names, "no_estimate"), doubts
            )
