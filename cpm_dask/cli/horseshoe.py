"""`cpm-dask run horseshoe`."""

import warnings
from dataclasses import replace
from typing import Any

import click

from cpm_dask.cli.options import new_run_options
from cpm_dask.cli.running import run_model
from cpm_dask.cli.table_options import DataFile, by_option, table_options


@click.command()
@table_options
@by_option
@click.option(
    "--response",
    required=True,
    metavar="NAME",
    help="The column to explain. The others are the predictors.",
)
@click.option(
    "--transform",
    type=click.Choice(["none", "center", "standardize", "quantile"]),
    default="standardize",
    show_default=True,
    help="How to prepare the columns. With none, there is no intercept.",
)
@new_run_options
def horseshoe(table: DataFile, response: str, transform: str, **options: Any) -> None:
    """Sparse linear regression of one column of DATA on the others.

    Coefficients are on the scale of DATA, except with --transform quantile. A column of a few
    repeated words becomes indicators. A large table gets --method two-scale, which is quicker but
    gives no evidence.
    """

    def make(data: Any) -> Any:
        from cpm_dask.models import Horseshoe

        return Horseshoe(data, response, transform=transform)

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notices:
        model = replace(table, find_categories=True).models(make, keep=response)
    for notice in dict.fromkeys(str(notice.message) for notice in notices):
        click.echo(notice, err=True)
    run_model(model, options)
