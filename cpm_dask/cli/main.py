"""The `cpm-dask` command. Each command imports what it needs, so `--help` is instant."""

from typing import Any

import click

from cpm_dask.cli.control import cancel, status
from cpm_dask.cli.ggm import ggm
from cpm_dask.cli.horseshoe import horseshoe
from cpm_dask.cli.mixture import mixture
from cpm_dask.cli.own_model import own_model, stan_model
from cpm_dask.cli.predict import predict
from cpm_dask.cli.results import compare, report, summary
from cpm_dask.cli.running import WHOLE_PROCESS, resume
from cpm_dask.errors import CpmError, RunError
from cpm_dask.version import __version__


class _Program(click.Group):
    """Shows this package's errors without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except CpmError as error:
            from cpm_dask.views.text import printable

            click.echo(f"Error: {printable(str(error))}", err=True)
            ctx.exit(1 if isinstance(error, RunError) else 2)


class _Models(click.Group):
    """Takes FILE.py:NAME or FILE.stan wherever it takes the name of a built-in model."""

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name.endswith(".py") or ".py:" in cmd_name:
            return own_model(cmd_name)
        if cmd_name.endswith(".stan"):
            return stan_model(cmd_name)
        return super().get_command(ctx, cmd_name)


@click.group(
    cls=_Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="cpm-dask")
def main() -> None:
    """Unbiased posterior estimates with honest error bars, by coupled particle MCMC on Dask."""


@main.group(cls=_Models, commands=[mixture, horseshoe, ggm], subcommand_metavar="MODEL [ARGS]...")
def run() -> None:
    """Fit a model: one of those below, or your own as path/to/file.py:NAME or path/to/file.stan.

    See `cpm-dask run MODEL --help` for the budget, the store, the cluster and the settings.
    """


for command in (summary, report, compare, predict, resume, status, cancel):
    main.add_command(command)


def program() -> None:
    """Run the command as this process's whole job."""
    try:
        main(prog_name="cpm-dask", obj=WHOLE_PROCESS)
    finally:
        from cpm_dask.service import children

        children.end(children.of_process(), spare_pools=True)
