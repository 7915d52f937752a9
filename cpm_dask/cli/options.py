"""The flags that several commands share."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import click

from cpm_dask.errors import InputError, RunError
from cpm_dask.settings import DRAWS_MB, METHODS, REFERENCES, RESAMPLING

if TYPE_CHECKING:
    from distributed import Client

Command = TypeVar("Command", bound=Callable[..., Any])
_FILE = click.Path(exists=True, dir_okay=False)


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            option(command)
        return command

    return decorate


def _storage_options(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    try:
        value = json.loads(text or "{}")
    except ValueError:
        value = None
    if not isinstance(value, dict):  # The text may hold a credential, so it is not repeated.
        raise click.BadParameter('give a JSON object, such as {"endpoint_url": "https://..."}.')
    return value


def _var_names(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    """A comma between an element's brackets is part of its name."""
    names = (name.strip() for text in texts for name in re.split(r",(?![^\[]*\])", text))
    return list(names) or None


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
fit_option = click.option("--fit", metavar="NAME", help="One fit, of a store that has many.")
strict_option = click.option(
    "--strict", is_flag=True, help="Exit with code 3 if the result is not trusted."
)
storage_option = click.option(
    "--storage-options",
    metavar="JSON",
    envvar="CPM_STORAGE_OPTIONS",
    show_envvar=True,
    callback=_storage_options,
    help="Options for the store's fsspec filesystem.",
)
scheduler_options = _together(
    click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to use."),
    click.option("--tls-ca-file", type=_FILE, help="The certificate authority of a TLS cluster."),
    click.option("--tls-cert", type=_FILE, help="This client's certificate."),
    click.option("--tls-key", type=_FILE, help="This client's private key."),
)
run_options = _together(
    click.option("--budget", metavar="TIME", help="Wall-clock time to spend, such as 90s or 2h."),
    click.option("--pairs", type=int, help="Coupled pairs to run, in all."),
    storage_option,
    json_option,
    strict_option,
    click.option("--workers", type=int, help="Workers to start here. Default: one for each core."),
    click.option("--dashboard-address", metavar="HOST:PORT", help="Default: 127.0.0.1:8787."),
    scheduler_options,
    click.option(
        "--detach", is_flag=True, help="Leave the run to --scheduler, and print its name."
    ),
)
new_run_options = _together(
    click.option("--store", metavar="PATH_OR_URL", help="A new zarr store. Default: NAME.zarr."),
    click.option("--name", help="The run's name. Default: made up."),
    click.option("--ess", type=float, help="Run enough pairs for so many effective draws."),
    click.option("--target-mcse", type=float, help="Run enough pairs for this standard error."),
    run_options,
    click.option(
        "--var-names",
        metavar="NAME,NAME",
        multiple=True,
        callback=_var_names,
        help="Estimate, judge and list only these; or all but ~NAME. The draws stay whole.",
    ),
    click.option("--seed", type=int, help="Default: drawn, and stored."),
    click.option(
        "--method",
        type=click.Choice(METHODS),
        help="The coupling. Default: particle, but for a large horseshoe.",
    ),
    click.option("--particles", type=int, help="N. Default: tuned."),
    click.option("--pimh-probability", type=float, help="The share of PIMH steps. Default: 1."),
    click.option("--burn-in", type=int, help="k, the first step averaged. Default: tuned."),
    click.option("--length", type=int, help="l, the last step averaged. Default: tuned."),
    click.option("--lag", type=int, help="L, the lag between the chains. Default: tuned."),
    click.option(
        "--reference",
        type=click.Choice(REFERENCES),
        help="Start sweeps from the prior, as in the paper, or a fitted law. Default: tuned.",
    ),
    click.option("--resampling", type=click.Choice(RESAMPLING), help="Default: systematic."),
    click.option("--resample-threshold", type=float, help="Resample below this ESS / N."),
    click.option("--final-moves", type=int, help="Final moves to average over."),
    click.option("--max-steps", type=int, help="Steps after which an unmet pair fails."),
    click.option("--adapt-particles", type=int, help="Particles in the adaptation."),
    click.option("--adapt-ess", type=float, help="The ESS / N that spaces the temperatures."),
    click.option(
        "--adapt-correlation", type=float, help="The correlation that sets the step counts."
    ),
    click.option(
        "--draws-mb", type=int, help=f"The most megabytes of draws to store. Default: {DRAWS_MB}."
    ),
)


@contextmanager
def connected(options: dict[str, Any]) -> Iterator["Client | None"]:
    """A client of --scheduler, if given. Takes the `scheduler_options` out of `options`."""
    address, authority, certificate, key = (
        options.pop(name) for name in ("scheduler", "tls_ca_file", "tls_cert", "tls_key")
    )
    has_files = any((authority, certificate, key))
    if has_files and not (address and authority and certificate):
        raise InputError(
            "TLS needs --scheduler, --tls-ca-file and --tls-cert, and mostly --tls-key."
        )
    if address is None:
        yield None
        return
    from distributed import Security

    from cpm_dask.service.client.connection import TidyClient

    security = None
    if has_files:
        security = Security(tls_ca_file=authority, tls_client_cert=certificate, tls_client_key=key)
        address = address if "://" in address else f"tls://{address}"
    try:
        client: Client = TidyClient(  # type: ignore[no-untyped-call]
            address, security=security, set_as_default=False
        )
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise RunError(
            f"Cannot connect to the scheduler at {address}: {error}. Check the address; a tls:// "
            "one needs --tls-ca-file, --tls-cert and --tls-key."
        ) from None
    try:
        yield client
    finally:
        client.close()
