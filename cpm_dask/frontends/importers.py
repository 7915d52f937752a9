"""The importers. Their libraries are optional, and are imported by the call."""

import os
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

from cpm_dask.errors import InputError
from cpm_dask.frontends.model.model import Model
from cpm_dask.settings import true_or_false


def _require(library: str) -> None:
    if find_spec(library) is None:
        raise InputError(f'from_{library} needs the extra "{library}", or pip install {library}.')


def from_pymc(model: Any, *, normalised: bool = False) -> Model:
    """A PyMC model, as it is now, as a model for `estimate`, `submit` and `adapt`.

    Its free variables and its deterministics are estimated, under their own names and coords.
    The call compiles the model, unless this machine has done so before. `normalised=True` states
    that the density has all its constants, so that one with a `Potential` has an evidence.
    """
    _require("pymc")
    from cpm_dask.frontends.pymc.other_data import PyMCData
    from cpm_dask.frontends.pymc.reader import read_model

    imported = read_model(model, normalised := true_or_false("normalised", normalised))
    imported.with_other_data = PyMCData(model, normalised)
    return imported


def from_bambi(model: Any, *, normalised: bool = False) -> Model:
    """A bambi model, as a model for `estimate`, `submit` and `adapt`.

    The rows are the terms that `model.fit()` gives, with the intercept uncentred, so that
    `model.predict(result.to_arviz())` works. The rest is as for `from_pymc`.
    """
    _require("bambi")
    from cpm_dask.frontends.pymc.bambi import read_model

    return read_model(model, true_or_false("normalised", normalised))


def from_stan(
    program: str | os.PathLike[str],
    data: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    *,
    normalised: bool = False,
) -> Model:
    """A Stan program, as a model for `estimate`, `submit` and `adapt`. It needs CmdStan.

    Its parameters, transformed parameters and generated quantities are estimated. The call
    compiles the program, unless this machine has done so before.

    Args:
        program: The path of a file, or the program's text.
        data: A dict, which may hold NumPy arrays; or the path of a JSON file.
        normalised: True if every prior integrates to 1 within its parameter's bounds. Only then is
            there an evidence. The constants that `~` would drop are kept.
    """
    from cpm_dask.frontends.stan.reader import read_model

    return read_model(program, data, true_or_false("normalised", normalised))


def from_numpyro(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """A NumPyro model with its arguments, as a model for `estimate`, `submit` and `adapt`.

    Its latent sites and its deterministic ones are estimated, in double precision.
    The call compiles the model, unless this machine has done so before.
    """
    _require("numpyro")
    from cpm_dask.frontends.numpyro.call import Call
    from cpm_dask.frontends.numpyro.other_data import NumPyroData
    from cpm_dask.frontends.numpyro.reader import read_model

    imported = read_model(call := Call(function, args, kwargs))
    imported.with_other_data = NumPyroData(call)
    return imported
