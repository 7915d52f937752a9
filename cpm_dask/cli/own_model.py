"""`cpm-dask run path/to/file.py:NAME`."""

import contextlib
import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any

import click

from cpm_dask.cli.options import new_run_options
from cpm_dask.cli.running import run_model
from cpm_dask.errors import CpmError, InputError, ModelError


def own_model(reference: str) -> click.Command:
    """The command that fits the model at FILE.py:NAME; NAME is `model` if it is left out."""

    @click.command(name=reference)
    @new_run_options
    def command(**options: Any) -> None:
        """Fit the model that this Python file defines. It may be a PyMC model."""
        path, name = (reference, "model") if reference.endswith(".py") else reference.rsplit(":", 1)
        # Whatever the model prints must not end up in the JSON on standard output.
        with contextlib.redirect_stdout(sys.stderr):
            model = _load(Path(path), name)
            if _is_pymc_model(model):
                from cpm_dask import from_pymc

                model = from_pymc(model)
        run_model(model, options)

    return command


def _load(path: Path, name: str) -> Any:
    spec = importlib.util.spec_from_file_location(f"cpm_model_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no file {path}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent.absolute()))  # As Python does for a script.
    try:
        spec.loader.exec_module(module)
    except CpmError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == spec.origin]
        raise ModelError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from None
    models = [key for key, value in vars(module).items() if _is_model(value)]
    if name not in models:
        known = f"Its models are {', '.join(models)}." if models else "It defines none."
        raise InputError(f'{path} has no model named "{name}". {known}')
    return getattr(module, name)


def _is_model(value: object) -> bool:
    return hasattr(type(value), "draw_prior") or _is_pymc_model(value)


def _is_pymc_model(value: object) -> bool:
    return "pymc" in sys.modules and isinstance(value, sys.modules["pymc"].Model)
