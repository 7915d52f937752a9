"""The commands that read a store."""

import json
import sys
from typing import TYPE_CHECKING, Any

import click

from cpm_dask.cli.options import json_option, storage_option

if TYPE_CHECKING:
    from rich.console import RenderableType

    from cpm_dask.result import Result


def show(renderable: "RenderableType") -> None:
    """Print on standard output, with colour only in a terminal."""
    from rich.console import Console

    is_terminal = sys.stdout.isatty()
    Console(force_terminal=is_terminal, width=None if is_terminal else 200).print(renderable)


def print_result(result: "Result", *, as_json: bool, every_row: bool = False) -> None:
    """Print the table, or the JSON object."""
    if as_json:
        click.echo(json.dumps(result.to_dict(), indent=2))
    else:
        show(result._as_text(every_row=every_row))


@click.command()
@click.argument("store")
@json_option
@click.option("--all", "every_row", is_flag=True, help="Print every row of a long table.")
@storage_option
def summary(store: str, as_json: bool, every_row: bool, storage_options: dict[str, Any]) -> None:
    """Print the estimates in STORE, which may still be being written."""
    from cpm_dask.result import load

    print_result(load(store, storage_options=storage_options), as_json=as_json, every_row=every_row)
