"""Starting or resuming a run from the command line, and following it to its end."""

import json
import secrets
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import click

from cpm_dask.cli import model_output
from cpm_dask.cli.options import connected, run_options
from cpm_dask.cli.results import UNTRUSTED, print_result
from cpm_dask.errors import InputError
from cpm_dask.service.client.forkserver import start_forkserver

if TYPE_CHECKING:
    from distributed import Client

    from cpm_dask.service.client.run import Run

INTERRUPTED = 130
#: The context's object when the command is not a call from some other program.
WHOLE_PROCESS = "whole process"


def require_goal(options: dict[str, Any]) -> None:
    """Refuse flags that do not say when to stop."""
    if sum(options[name] is not None for name in ("budget", "pairs", "ess", "target_mcse")) != 1:
        raise InputError(
            "Say when to stop with one of --budget 90s, --pairs 200, --ess 4000 and --target-mcse."
        )


def run_model(model: Any, options: dict[str, Any]) -> None:
    """Fit a model or a mapping of them, with the flags of `new_run_options`."""
    require_goal(options)
    kind = "fits" if isinstance(model, Mapping) else model.describe()["kind"]
    first = next(iter(model.values()), None) if isinstance(model, Mapping) else model
    if options["store"] is None and options["scheduler"] is None:
        options["name"] = options["name"] or f"{kind}-{secrets.token_hex(3)}"
        options["store"] = f"{options['name']}.zarr"
    _prepare_workers(options, type(first).__module__)
    from cpm_dask.service.client.api import submit

    _start_and_follow(options, lambda client: submit(model, client=client, **options))


@click.command()
@click.argument("store")
@run_options
def resume(store: str, **options: Any) -> None:
    """Go on with the run in STORE: to --pairs in all, or for a further --budget.

    With neither, the run meets its own goal and finishes the pairs that the guarantee waits for.
    This runs the code of the stored model, so resume only a store that you trust.
    """
    _prepare_workers(options)
    from cpm_dask.service.client.api import resubmit
    from cpm_dask.store.location import Location

    location = Location(store, options.pop("storage_options"))
    _start_and_follow(options, lambda client: resubmit(location, client=client, **options))


def _prepare_workers(options: dict[str, Any], *modules: str) -> None:
    if options["scheduler"] is None and click.get_current_context().obj == WHOLE_PROCESS:
        start_forkserver(*modules)


def _start_and_follow(options: dict[str, Any], start: Callable[["Client | None"], "Run"]) -> None:
    from cpm_dask.service.client.api import follow

    as_json, detaches, strict = (options.pop(name) for name in ("as_json", "detach", "strict"))
    if detaches and strict:
        raise InputError(
            "--detach waits for no verdict. Use `cpm-dask summary STORE --strict` later."
        )
    if detaches and options["scheduler"] is None:
        raise InputError(
            "--detach needs --scheduler: a cluster started here ends with this command."
        )
    with connected(options) as client:
        try:
            with model_output.to_stderr():  # The model is tried here.
                run = start(client)
        except KeyboardInterrupt:
            raise click.exceptions.Exit(INTERRUPTED) from None
        if detaches:
            click.echo(json.dumps({"name": run.name, "store": run.store}) if as_json else run.name)
            return
        result, was_interrupted = follow(run, progress=True)
        if as_json:
            click.echo(f"Store: {run.store}", err=True)
        print_result(result, as_json=as_json)
    if was_interrupted:
        raise click.exceptions.Exit(INTERRUPTED)
    if strict and not result.trusted:
        raise click.exceptions.Exit(UNTRUSTED)
