"""`cpm-dask run path/to/file.py:NAME`, and `cpm-dask run path/to/model.stan`."""

import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any

import click

import cpm_dask
from cpm_dask.cli import model_output
from cpm_dask.cli.options import new_run_options
from cpm_dask.cli.running import require_goal, run_model
from cpm_dask.errors import CpmError, InputError, ModelError

_normalised_option = click.option(
    "--normalised", is_flag=True, help="The density has all its constants: give the evidence."
)


def own_model(reference: str) -> click.Command:
    """The command that fits the model at FILE.py:NAME; NAME is `model` if it is left out."""

    @click.command(name=reference)
    @_normalised_option
    @new_run_options
    def command(normalised: bool, **options: Any) -> None:
        """Fit the model that this Python file defines. It may be PyMC's or bambi's, or a dict."""
        path, name = (reference, "model") if reference.endswith(".py") else reference.rsplit(":", 1)
        with model_output.to_stderr():
            model = _load(Path(path), name)
            if library := _library_of(model):
                model = getattr(cpm_dask, f"from_{library}")(model, normalised=normalised)
            elif normalised:
                raise InputError("--normalised is for a Stan, PyMC or bambi model as it is.")
        run_model(model, options)

    return command


def stan_model(path: str) -> click.Command:
    """The command that fits the Stan program in this file."""

    @click.command(name=path)
    @click.option(
        "--data", metavar="PATH", help="A JSON file of data; or a folder of them, for a fit each."
    )
    @_normalised_option
    @new_run_options
    def command(data: str | None, normalised: bool, **options: Any) -> None:
        """Fit this Stan program. It needs CmdStan."""
        require_goal(options)  # Before the compiler takes its time.
        if data is not None and Path(data).is_dir():
            from cpm_dask.frontends.stan.reader import read_folder

            run_model(read_folder(Path(path), Path(data), normalised), options)
        else:
            run_model(cpm_dask.from_stan(Path(path), data, normalised=normalised), options)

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
    if isinstance(value, dict):
        return bool(value) and all(hasattr(type(each), "draw_prior") for each in value.values())
    return hasattr(type(value), "draw_prior") or _library_of(value) is not None


def _library_of(value: object) -> str | None:
    loaded = (name for name in ("pymc", "bambi") if name in sys.modules)
    return next((name for name in loaded if isinstance(value, sys.modules[name].Model)), None)
