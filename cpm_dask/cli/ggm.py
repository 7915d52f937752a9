"""`cpm-dask run ggm`."""

from dataclasses import replace
from typing import Any

import click

from cpm_dask.cli.options import new_run_options
from cpm_dask.cli.running import run_model
from cpm_dask.cli.table_options import DataFile, by_option, table_options
from cpm_dask.errors import InputError


def _graph_prior(context: click.Context, option: click.Parameter, text: str) -> str | float:
    if text in ("size", "uniform"):
        return text
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise click.BadParameter("give size, uniform, or a probability strictly between 0 and 1.")


@click.command()
@table_options
@by_option
@click.option(
    "--graph-prior",
    default="size",
    show_default=True,
    metavar="size|uniform|PROBABILITY",
    callback=_graph_prior,
    help="About as many edges as nodes; all graphs alike; or each edge with this probability.",
)
@click.option(
    "--transform",
    type=click.Choice(["none", "center", "standardize", "quantile"]),
    default="standardize",
    show_default=True,
    help="How to prepare the columns. The precision matrix is on the resulting scale.",
)
@click.option(
    "--kernel",
    type=click.Choice(["column", "edge"]),
    default="column",
    show_default=True,
    help="Redraw a node's edges together, or flip one edge at a time as the paper does.",
)
@click.option(
    "--exchange/--no-exchange",
    default=True,
    show_default=True,
    help="Without the exchange step, dense graphs run several times faster, with a bias.",
)
@click.option(
    "--delta",
    type=float,
    default=3.0,
    show_default=True,
    help="The degrees of freedom of the G-Wishart prior, above 2.",
)
@click.option(
    "--copula",
    is_flag=True,
    help="Use only the order within each column: for ordinal or binary columns, and empty cells.",
)
@new_run_options
def ggm(
    table: DataFile,
    graph_prior: str | float,
    transform: str,
    kernel: str,
    exchange: bool,
    delta: float,
    copula: bool,
    **options: Any,
) -> None:
    """A Gaussian graphical model: which columns of DATA are dependent, given all the others."""

    def make(data: Any) -> Any:
        from cpm_dask.models import GaussianGraph

        return GaussianGraph(
            data,
            graph_prior=graph_prior,
            transform=transform,
            kernel=kernel,
            exchange=exchange,
            delta=delta,
            copula=copula,
        )

    try:
        model = replace(table, keep_missing=copula).models(make)
    except InputError as error:
        if str(error).endswith("--drop-missing.") and not copula:
            raise InputError(f"{error} With --copula, the model takes missing cells.") from None
        raise
    run_model(model, options)
