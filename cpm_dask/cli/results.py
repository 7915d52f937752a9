"""The commands that read a store."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cpm_dask.cli.options import json_option, storage_option, strict_option
from cpm_dask.errors import InputError

if TYPE_CHECKING:
    from rich.console import RenderableType

    from cpm_dask.result import Result

UNTRUSTED = 3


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


def _write(path: str, write: Callable[[str], None]) -> None:
    from cpm_dask.views.text import printable

    write(path)
    click.echo(f"Wrote {printable(path)}", err=True)


@click.command()
@click.argument("store")
@json_option
@strict_option
@click.option("--all", "every_row", is_flag=True, help="Print every row of a long table.")
@click.option("--csv", metavar="FILE", help="Also write the estimates as CSV.")
@click.option("--netcdf", metavar="FILE", help="Also write them, and each pair's, as netCDF.")
@storage_option
def summary(
    store: str,
    as_json: bool,
    strict: bool,
    every_row: bool,
    csv: str | None,
    netcdf: str | None,
    storage_options: dict[str, Any],
) -> None:
    """Print the estimates in STORE, which may still be being written."""
    from cpm_dask.result import load

    if csv and netcdf and Path(csv).resolve() == Path(netcdf).resolve():
        raise InputError("--csv and --netcdf name the same file. Give each its own.")
    result = load(store, storage_options=storage_options)
    for path, write in ((csv, result.to_csv), (netcdf, result.to_netcdf)):
        if path is not None:
            _write(path, write)
    print_result(result, as_json=as_json, every_row=every_row)
    if strict and not result.trusted:
        raise click.exceptions.Exit(UNTRUSTED)


@click.command()
@click.argument("store")
@click.option("-o", "--output", metavar="FILE.html", required=True, help="The file to write.")
@storage_option
def report(store: str, output: str, storage_options: dict[str, Any]) -> None:
    """Write the estimates, plots and diagnostics of STORE as one HTML file that works offline."""
    from cpm_dask.result import load

    _write(output, load(store, storage_options=storage_options).report)
