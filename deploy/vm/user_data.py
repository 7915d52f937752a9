"""Print the cloud-init user data of a scheduler or a worker VM, for any provider.

The output holds a private key: treat it as a secret.
"""

import hashlib
import re
import shlex
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import click
import yaml

HERE = Path(__file__).resolve().parent
SETTINGS, STORES, VENV = "/etc/cpm-dask", "/srv/cpm-dask", "/opt/cpm-dask"
#: The same on every VM and in the image, so that all of them can write to one shared filesystem.
USER_ID = 10001
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def cloud_config(
    role: str, certificates: Path, wheel: str, environment: str, nfs: str | None
) -> dict[str, Any]:
    """What a VM does at its first boot. `wheel` is a URL that ends in its hash."""
    unit = f"cpm-{role}.service"
    files = [
        (f"/etc/systemd/system/{unit}", "0644", (HERE / unit).read_text()),
        (f"{SETTINGS}/constraints.txt", "0644", (HERE.parent / "constraints.txt").read_text()),
        (f"{SETTINGS}/environment", "0600", environment),
        (f"{SETTINGS}/ca.pem", "0600", (certificates / "ca.pem").read_text()),
        (f"{SETTINGS}/cert.pem", "0600", (certificates / f"{role}.pem").read_text()),
        (f"{SETTINGS}/key.pem", "0600", (certificates / f"{role}.key").read_text()),
    ]
    commands = [
        "set -e",  # cloud-init joins these lines into one script.
        f"useradd --uid {USER_ID} --user-group --home-dir /tmp --shell /usr/sbin/nologin cpm",
        f"python3 -m venv {VENV}",
        f"{VENV}/bin/pip install --no-cache-dir --constraint {SETTINGS}/constraints.txt "
        + shlex.quote(f"cpm-dask[s3] @ {wheel}"),
        f"mkdir -p {STORES}" if nfs else f"install -d -o cpm -g cpm {STORES}",
        "systemctl daemon-reload",
        f"systemctl enable --now --no-block {unit}",
    ]
    config: dict[str, Any] = {
        "package_update": True,
        "packages": ["python3-venv", *(["nfs-common"] if nfs else [])],
        "write_files": [
            {"path": path, "permissions": mode, "content": text} for path, mode, text in files
        ],
        "runcmd": commands,
    }
    if nfs:  # The unit mounts it: cloud-init would try before it has installed nfs-common.
        config["mounts"] = [
            [nfs, STORES, "nfs", "hard,noauto,_netdev,lookupcache=positive", "0", "0"]
        ]
    return config


def _pinned_url(wheel: Path, url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or parts.fragment or re.search(r"\s", url):
        raise click.BadParameter("give a plain http(s) URL.", param_hint="--wheel-url")
    if unquote(parts.path).rpartition("/")[2] != wheel.name:
        raise click.BadParameter(
            f"pip reads the version from the file's name, so the path must end in {wheel.name}.",
            param_hint="--wheel-url",
        )
    return f"{url}#sha256={hashlib.sha256(wheel.read_bytes()).hexdigest()}"


class _Dumper(yaml.SafeDumper):
    """Writes a file's text as a block, which people can read."""

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


@click.command(help=__doc__)
@click.argument("role", type=click.Choice(["scheduler", "worker"]))
@click.option(
    "--certificates",
    required=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder from make-certificates.",
)
@click.option("--wheel", required=True, type=_FILE, help="Your build of the package, for its hash.")
@click.option("--wheel-url", required=True, metavar="URL", help="Where the VM fetches that wheel.")
@click.option("--scheduler-host", metavar="HOST", help="The scheduler's private name or address.")
@click.option("--processes", type=click.IntRange(1), help="Default: a worker for each core.")
@click.option("--nfs", metavar="HOST:/PATH", help=f"An export to mount at {STORES}.")
@click.option("--environment", type=_FILE, help="More NAME=VALUE lines, such as S3 credentials.")
def main(
    role: str,
    certificates: Path,
    wheel: Path,
    wheel_url: str,
    scheduler_host: str | None,
    processes: int | None,
    nfs: str | None,
    environment: Path | None,
) -> None:
    lines = (HERE / "environment").read_text().splitlines()
    if role == "worker":
        if not re.fullmatch(r"[\w.-]+|\[[\da-fA-F:]+\]", scheduler_host or ""):
            raise click.UsageError("A worker needs --scheduler-host, with no scheme and no port.")
        lines += [f"SCHEDULER_HOST={scheduler_host}", f"PROCESSES={processes or -1}"]
        # "auto" is one core's share, however few the workers are.
        lines.append(f"MEMORY_SHARE={1 / processes if processes else 'auto'}")
    if nfs and not re.fullmatch(r"\S+:/\S*", nfs):
        raise click.BadParameter("give HOST:/PATH.", param_hint="--nfs")
    if environment:
        lines += environment.read_text().splitlines()
    url = _pinned_url(wheel, wheel_url)
    try:
        config = cloud_config(role, certificates, url, "\n".join(lines) + "\n", nfs)
    except FileNotFoundError as error:
        raise click.UsageError(
            f"There is no {error.filename}. Give --certificates a folder from make-certificates."
        ) from None
    click.echo("#cloud-config\n" + yaml.dump(config, Dumper=_Dumper, sort_keys=False, width=1000))


if __name__ == "__main__":
    main()
