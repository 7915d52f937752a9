"""`cpm-dask predict`."""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from cpm_dask.cli.options import fit_option, json_option, storage_option, strict_option
from cpm_dask.cli.results import UNTRUSTED, answer_of, load_chosen, show, write_file
from cpm_dask.cli.table_options import DataFile, table_options
from cpm_dask.errors import InputError, TrustWarning


@click.command()
@click.argument("store")
@table_options
@click.option("--level", default=0.95, show_default=True, help="The intervals' probability.")
@json_option
@strict_option
@click.option("--all", "every_row", is_flag=True, help="Print every row of a long table.")
@click.option("--csv", metavar="FILE", help="Also write the predictions as CSV.")
@fit_option
@storage_option
def predict(
    store: str,
    fit: str | None,
    table: DataFile,
    level: float,
    as_json: bool,
    strict: bool,
    every_row: bool,
    csv: str | None,
    storage_options: dict[str, Any],
) -> None:
    """Predict the response of each row of DATA, from the horseshoe regression in STORE.

    DATA needs the columns that the fit used, in any order. Rows are named by their line.
    """
    from cpm_dask.analysis.predictions import inputs_of
    from cpm_dask.views import export, text

    if table.columns or table.exclude:
        raise InputError("The fit decides the columns. Leave out --columns and --exclude.")
    if csv is not None and Path(csv).resolve() == Path(table.data).resolve():
        raise InputError("--csv names DATA itself. Give the predictions a file of their own.")
    result = load_chosen(store, storage_options, fit, "A prediction")
    model = result._state.model
    rows = replace(
        table,
        columns=tuple(inputs_of(model)),
        known_categories=tuple(model.get("categories", ())),
        index_by_line=True,
    ).read()
    with warnings.catch_warnings(action="ignore", category=TrustWarning):  # They are printed below.
        found = result.predict(rows, level=level)
    if csv is not None:
        marked = found.assign(trusted=found.attrs["trusted"])
        write_file(
            csv, lambda path: export.write(path, lambda: marked.to_csv().encode(), result.store)
        )
    answer = answer_of(found, "predictions")
    if as_json:
        click.echo(json.dumps(answer, indent=2))
    else:
        show(text.describe_predictions(answer, None if every_row else text.MOST_ROWS))
    if strict and not answer["trusted"]:
        raise click.exceptions.Exit(UNTRUSTED)
