"""Run one cpm-dask command on a new EC2 cluster, and then remove the cluster, whatever happens.

Put the command after `--`, as in: -- run mixture data.csv --budget 1h --store s3://bucket/a.zarr
"""

import multiprocessing
import os
import re
import secrets
import signal
import sys
import tempfile
import time
from contextlib import suppress
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

import click
import resources
from plan import TAG, Plan

from cpm_dask.cli.main import main as cpm_dask
from cpm_dask.errors import InputError
from cpm_dask.settings import Goal

#: Seconds that an interrupted run gets to complete its store and print its result.
_GRACE = 120


def _say(message: str) -> None:
    with suppress(OSError):  # A terminal that has gone must not prevent the teardown.
        click.echo(message, err=True)


def _networks(_: object, __: object, texts: tuple[str, ...]) -> tuple[IPv4Network, ...]:
    try:
        networks = tuple(map(IPv4Network, texts))
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from None
    for network in networks:
        if network.prefixlen < (16 if network.is_private else 24):
            raise click.BadParameter(f"{network} is too wide. Give this machine's address.")
    return networks


def _image(_: object, __: object, text: str) -> str:
    if not re.fullmatch(r"[\w.:/-]+/[\w.-]+(:(?!latest$)[\w.-]+|@sha256:[\da-f]{64})", text):
        raise click.BadParameter("give REGISTRY/NAME with a digest, or a tag other than latest.")
    return text


def _seconds(_: object, __: object, text: str) -> float:
    with suppress(InputError):
        if seconds := Goal.parse(text, None).budget:
            return seconds
    raise click.BadParameter("give a time such as 20m or 3h.")


def _check_command(plan: Plan) -> None:
    """Refuse, before anything is paid for, a command that would fail or lose its work."""
    if plan.command[0] not in ("run", "resume"):
        raise click.UsageError("The command must begin with run or resume.")
    command: click.Command | None = cpm_dask
    name, arguments = None, list(plan.command)
    while isinstance(command, click.Group) and arguments:
        name, command, arguments = command.resolve_command(click.Context(command), arguments)
    assert command is not None
    flags = command.make_context(name, arguments).params
    if not re.match(r"(?!file:|memory:)\w+://", flags["store"] or ""):
        raise click.UsageError("The VMs' disks go with them. Give a store such as s3://bucket/run.")
    if flags["detach"] or flags["scheduler"] or flags["workers"] or flags["dashboard_address"]:
        raise click.UsageError(
            "The command runs on the new cluster, which ends with it. Leave out its --detach, "
            "--scheduler, --workers and --dashboard-address."
        )
    if flags["budget"] and _seconds(None, None, flags["budget"]) >= plan.lifetime:
        raise click.UsageError("--lifetime must cover the start of the VMs and the whole --budget.")


def _supervise(plan: Plan, vpc: str, group: str, signals: list[int]) -> int:
    """Conduct the session, and return its exit status once it can start no more VMs."""
    from session import conduct

    context, started = multiprocessing.get_context("spawn"), time.monotonic()
    is_ready = context.Event()
    with tempfile.TemporaryDirectory() as keys:
        session = context.Process(target=conduct, args=(plan, vpc, group, Path(keys), is_ready))
        session.start()
        try:
            while session.is_alive() and not signals:
                elapsed = time.monotonic() - started
                if elapsed > plan.startup_timeout and not is_ready.is_set():
                    raise click.ClickException(
                        "The cluster did not start within --startup-timeout. Check that --allow "
                        "covers this machine, and that the VMs can install Docker and pull --image."
                    )
                if elapsed > plan.lifetime:
                    raise click.ClickException("--lifetime is over. Resume the run from its store.")
                session.join(0.2)
            if session.is_alive() and is_ready.is_set():
                assert session.pid is not None
                os.kill(session.pid, signal.SIGINT)
                session.join(_GRACE)
        finally:
            session.kill()
            session.join()
    return 128 + signals[0] if signals else int(session.exitcode or 0)


@click.command(help=__doc__)
@click.option("--region", required=True)
@click.option("--subnet", required=True, help="The id of the subnet for every VM.")
@click.option("--ami", required=True, help="An Ubuntu image for the instance type's processor.")
@click.option("--image", required=True, callback=_image, help="Your build of deploy/Dockerfile.")
@click.option(
    "--allow",
    required=True,
    multiple=True,
    metavar="CIDR",
    callback=_networks,
    help="This machine's address, as the VMs see it. Nothing else can reach them.",
)
@click.option("--public", is_flag=True, help="Give the VMs public addresses.")
@click.option("--workers", type=click.IntRange(1), default=2, show_default=True, help="Worker VMs.")
@click.option("--processes", type=click.IntRange(1), help="On each. Default: one for each core.")
@click.option("--instance-type", default="c7i.2xlarge", show_default=True)
@click.option("--instance-profile", metavar="NAME", help="Gives the VMs access to the store.")
@click.option("--spot", is_flag=True, help="Use spot instances for the workers.")
@click.option("--bootstrap", multiple=True, metavar="SHELL", help="Runs before the image's pull.")
@click.option(
    "--lifetime",
    required=True,
    metavar="TIME",
    callback=_seconds,
    help="Every VM terminates itself after this long, even if the launcher is gone.",
)
@click.option(
    "--startup-timeout", default="15m", show_default=True, metavar="TIME", callback=_seconds
)
@click.argument("command", nargs=-1, required=True)
def launch(**options: Any) -> None:
    plan = Plan(name=f"cpm-{secrets.token_hex(6)}", **options)
    _check_command(plan)
    # A signal is only noted, so that none can cut the teardown short.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
        signal.signal(number, lambda received, _: signals.append(received))
    try:
        ec2 = resources.connect(plan.region)
        vpc = resources.find_vpc(ec2, plan.subnet)
        _say(f"Everything of this launch is tagged {TAG}={plan.name}.")
        try:
            status = _supervise(plan, vpc, resources.create_firewall(ec2, plan, vpc), signals)
        finally:
            _remove(ec2, plan)
    except resources.AWS_ERRORS as error:
        raise click.ClickException(str(error)) from None
    sys.exit(status)


def _remove(ec2: Any, plan: Plan) -> None:
    _say("Removing the cluster.")
    try:
        resources.tear_down(ec2, plan.name)
    except TimeoutError as error:
        raise click.ClickException(
            f"The cluster may still exist ({error}). Remove the instances and the security group "
            f"that are tagged {TAG}={plan.name} in {plan.region}."
        ) from None


if __name__ == "__main__":
    launch()
