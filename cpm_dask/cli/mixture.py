"""`cpm-dask run mixture`."""

from typing import Any

import click

from cpm_dask.cli.options import new_run_options
from cpm_dask.cli.running import run_model
from cpm_dask.cli.table_options import DataFile, by_option, table_options
from cpm_dask.errors import InputError
from cpm_dask.tables.names import listing


@click.command()
@table_options
@by_option
@click.option("--column", metavar="NAME", help="The column to fit, if DATA has several.")
@click.option("--components", type=int, default=2, show_default=True, help="How many components.")
@click.option("--sd", type=float, default=1.0, show_default=True, help="Each component's sd.")
@click.option(
    "--bounds",
    type=(float, float),
    default=(-10.0, 10.0),
    show_default=True,
    metavar="LOW HIGH",
    help="The range of the uniform prior on each mean.",
)
@new_run_options
def mixture(
    table: DataFile,
    column: str | None,
    components: int,
    sd: float,
    bounds: tuple[float, float],
    **options: Any,
) -> None:
    """A mixture of Gaussians with unknown means, for one column of DATA."""
    from cpm_dask.models import Mixture

    def make(data: Any) -> Mixture:
        if len(names := list(data.columns)) > 1:
            raise InputError(f"It has the columns {listing(names)}. Choose one with --column.")
        return Mixture(data, components, sd, bounds)

    run_model(table.models(make, only=column), options)
