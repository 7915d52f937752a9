"""The commands that look at, or stop, the runs on a scheduler."""

import json
from typing import Any

import click

from cpm_dask.cli.options import connected, json_option, scheduler_options
from cpm_dask.cli.results import show


def _require_scheduler(options: dict[str, Any]) -> None:
    if options["scheduler"] is None:
        raise click.UsageError(
            "Give --scheduler ADDRESS. For a run's store, use `cpm-dask summary`."
        )


@click.command()
@click.argument("name", required=False)
@scheduler_options
@json_option
def status(name: str | None, as_json: bool, **options: Any) -> None:
    """Show the progress and running estimates of the run NAME, or a line for every run."""
    _require_scheduler(options)
    from cpm_dask.service.client.api import attach
    from cpm_dask.service.client.connection import Connection
    from cpm_dask.views import text

    with connected(options) as client:
        assert client is not None
        runs = [attach(client, each) for each in ([name] if name else Connection(client).names())]
        statuses = {run.name: run.status() for run in runs}
    if as_json:
        click.echo(json.dumps(statuses[name] if name else statuses, indent=2))
    elif name:
        show(text.describe_run(statuses[name], runs[0].store))
    else:
        lines = [f"{text.printable(each)}: {text.progress_line(s)}" for each, s in statuses.items()]
        click.echo("\n".join(lines) or "This scheduler has no runs.")


@click.command()
@click.argument("name")
@scheduler_options
def cancel(name: str, **options: Any) -> None:
    """Stop the run NAME. What has finished stays in its store, from which it can be resumed."""
    _require_scheduler(options)
    from cpm_dask.service.client.api import attach
    from cpm_dask.views import text

    with connected(options) as client:
        assert client is not None
        run = attach(client, name)
        run.cancel()
        show(text.describe_run(run.status() | {"estimates": {}}, run.store))
