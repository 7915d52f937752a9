"""The commands that read a store."""

import json
import math
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cpm_dask.cli.options import fit_option, json_option, storage_option, strict_option
from cpm_dask.errors import InputError, TrustWarning, quoted

if TYPE_CHECKING:
    import pandas as pd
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


def answer_of(table: "pd.DataFrame", key: str) -> dict[str, Any]:
    """The JSON object of a table that has a verdict, with its rows under `key`."""
    rows = {
        str(name): {
            column: value if math.isfinite(value) else None for column, value in row.items()
        }
        for name, row in table.to_dict("index").items()
    }
    doubts = [warning._asdict() for warning in table.attrs["warnings"]]
    about = {name: table.attrs[name] for name in ("trusted", "verdict", "note")}
    return about | {"warnings": doubts, key: rows}


def load_chosen(
    store: str, storage_options: dict[str, Any], fit: str | None, needs_one: str | None = None
) -> "Result | Any":
    """The run in a store, or one of its fits. `needs_one` names what cannot take many."""
    from cpm_dask.labels import as_text
    from cpm_dask.results import Results, load

    found = load(store, storage_options=storage_options)
    if not isinstance(found, Results):
        if fit is not None:
            raise InputError("The store has a single fit. Leave out --fit.")
        return found
    if fit is None and needs_one is None:
        return found
    names = {as_text(name): name for name in found}
    if fit is None or fit not in names:
        problem = f"{needs_one} is for one fit" if fit is None else f'There is no fit "{fit}"'
        raise InputError(f"{problem}. Choose with --fit among {quoted(names)}.")
    return found[names[fit]]


def write_file(path: str, write: Callable[[str], None]) -> None:
    """Write a file, and say so."""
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
@click.option("--draws", metavar="FILE", help="Also write posterior draws, as FILE.csv or FILE.nc.")
@click.option("--draws-count", type=int, metavar="N", help="How many. Default: up to 4000.")
@fit_option
@storage_option
def summary(
    store: str,
    fit: str | None,
    as_json: bool,
    strict: bool,
    every_row: bool,
    csv: str | None,
    netcdf: str | None,
    draws: str | None,
    draws_count: int | None,
    storage_options: dict[str, Any],
) -> None:
    """Print the estimates in STORE, which may still be being written."""
    paths = [Path(path).resolve() for path in (csv, netcdf, draws) if path]
    if len(set(paths)) < len(paths):
        raise InputError(
            "Two of --csv, --netcdf and --draws name the same file. Give each its own."
        )
    if draws is None and draws_count is not None:
        raise InputError("--draws-count needs --draws FILE.")
    result = load_chosen(store, storage_options, fit, "--draws" if draws else netcdf and "--netcdf")
    are_draws_sound = draws is None or _write_draws(result, draws, draws_count)
    if csv is not None:
        write_file(csv, result.to_csv)
    if netcdf is not None:
        write_file(netcdf, result.to_netcdf)
    print_result(result, as_json=as_json, every_row=every_row)
    if strict and not (result.trusted and are_draws_sound):
        raise click.exceptions.Exit(UNTRUSTED)


def _write_draws(result: "Result", path: str, count: int | None) -> bool:
    """Returns whether the draws have no warning of their own."""
    from cpm_dask.analysis.draws import DRAWS_NOTE, ordinary_draws
    from cpm_dask.analysis.stored_points import StoredPoints
    from cpm_dask.views import export

    formats = {".csv": export.draws_csv_bytes, ".nc": export.draws_netcdf_bytes}
    if (encode := formats.get(Path(path).suffix.lower())) is None:
        raise InputError("The file for --draws must end in .csv or .nc.")
    points = StoredPoints(result._run)
    draws = ordinary_draws(points, count)
    write_file(path, lambda path: export.write(path, lambda: encode(points, draws), result.store))
    click.echo(DRAWS_NOTE, err=True)
    for code, message in draws.warnings:
        click.echo(f"Warning [{code}] {message}", err=True)
    return not draws.warnings


@click.command()
@click.argument("stores", nargs=-1, required=True)
@click.option(
    "--prior",
    type=float,
    multiple=True,
    help="A model's prior probability. Give one for each store, in order. Default: all alike.",
)
@json_option
@strict_option
@storage_option
def compare(
    stores: tuple[str, ...],
    prior: tuple[float, ...],
    as_json: bool,
    strict: bool,
    storage_options: dict[str, Any],
) -> None:
    """Print log evidences, Bayes factors and probabilities of the models in two or more STORES."""
    from cpm_dask import result, results
    from cpm_dask.views.text import describe_comparison

    if prior and len(prior) != len(stores):
        raise InputError(f"Give --prior once for each of the {len(stores)} stores, or not at all.")
    loaded = [results.load(store, storage_options=storage_options) for store in stores]
    if len({each.store for each in loaded}) < len(loaded):
        raise InputError("A store is named twice. Give each model's once.")
    names = [
        each.store if "://" in store else store for store, each in zip(stores, loaded, strict=True)
    ]
    with warnings.catch_warnings(action="ignore", category=TrustWarning):  # They are printed below.
        table = result.compare(
            dict(zip(names, loaded, strict=True)),
            prior=dict(zip(names, prior, strict=False)) or None,
        )
    answer = answer_of(table, "models")
    if as_json:
        click.echo(json.dumps(answer, indent=2))
    else:
        show(describe_comparison(answer))
    if strict and not answer["trusted"]:
        raise click.exceptions.Exit(UNTRUSTED)


@click.command()
@click.argument("store")
@click.option("-o", "--output", metavar="FILE.html", required=True, help="The file to write.")
@fit_option
@storage_option
def report(store: str, output: str, fit: str | None, storage_options: dict[str, Any]) -> None:
    """Write the estimates, plots and diagnostics of STORE as one HTML file that works offline."""
    write_file(output, load_chosen(store, storage_options, fit).report)
