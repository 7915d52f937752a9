"""Packing a mapping of names to models, for one run."""

import hashlib
import json
import pickle
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cpm_dask import labels
from cpm_dask.errors import InputError
from cpm_dask.service.fingerprint import fingerprint
from cpm_dask.service.fit_messages import Models
from cpm_dask.service.messages import NewRun
from cpm_dask.service.pickling import pack
from cpm_dask.settings import Options, Settings
from cpm_dask.target import Target, choose_method, require_settings_fit, require_target

#: Workers compile with one model of each kind, up to this many.
_MOST_SAMPLES = 4


def pack_fits(
    models: Mapping[Any, Any], name: str | None, options: Options, seconds: float | None
) -> NewRun:
    """`seconds` are those of all cores. A model that fails its checks becomes a failed fit.

    So does an `InputError` that is given in a model's place.
    """
    names, given = _stored_names(models), Settings.parse(options)
    shared, errors, packed, samples = list[object](), list[str | None](), [], dict[object, bytes]()
    for label, model in zip(names, models.values(), strict=True):
        if not isinstance(model, Target | InputError):
            try:
                require_target(model)
            except InputError as error:
                raise InputError(f'"{labels.as_text(labels.from_json(label))}": {error}') from None
        try:
            if isinstance(model, InputError):
                raise model
            expected = None if model.is_deferred else fingerprint(require_target(model))
            settings, reason = choose_method(model, options, seconds and seconds / len(models))
            require_settings_fit(model, settings)
            settings = replace(settings, seed=_seed_for(given.seed, label))
            about = {"no_evidence": reason} if reason else {}
            packed.append(pickle.dumps((pack(model, shared), expected, settings, about)))
            errors.append(None)
            samples.setdefault((type(model), len(shared)), packed[-1])
        except InputError as error:
            packed.append(b"")
            errors.append(str(error))
    if all(errors):
        raise InputError(
            f'No model can be fitted. "{labels.as_text(next(iter(models)))}": {errors[0]}'
        )
    common = pickle.dumps((pack((shared, list(samples.values())[:_MOST_SAMPLES])), None))
    whole = Models(names, errors, common, packed).to_bytes()
    return NewRun(name, whole, {"kind": "fits", "count": len(names)}, given)


def _stored_names(models: Mapping[Any, Any]) -> list[Any]:
    if not models:
        raise InputError('There is no model to fit. Give some, like {"north": first}.')
    names = list(map(labels.to_json, models))
    for given, stored in zip(models, names, strict=True):
        if labels.from_json(stored) != given:
            raise InputError(f"Name each fit by text, a number, a date or a tuple, not {given!r}.")
    return names


def _seed_for(seed: int, name: Any) -> int:
    """The fits' errors must be independent. A fit's seed does not depend on which others run."""
    return int.from_bytes(hashlib.sha256(json.dumps([seed, name]).encode()).digest()[:8]) >> 12
