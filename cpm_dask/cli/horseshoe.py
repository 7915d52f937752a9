"""`cpm-dask run horseshoe`."""

from typing import Any

import click

from cpm_dask.cli.options import new_run_options
from cpm_dask.cli.running import run_model
from cpm_dask.cli.table_options import DataFile, table_options
from cpm_dask.errors import InputError


@click.command()
@table_options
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

    Coefficients are on the scale of DATA, except with --transform quantile. For hundreds of
    predictors, --method two-scale is quicker.
    """
    data = table.read(keep=response)
    from cpm_dask.models import Horseshoe

    try:
        model = Horseshoe(data, response, transform=transform)
    except InputError as error:
        raise InputError(f"{table.data}: {error}") from None
    run_model(model, options)
