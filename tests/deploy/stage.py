"""Running a deployment's own commands here, on loopback and in a temporary folder."""

import json
import logging
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
from distributed import system
from distributed.worker_memory import parse_memory_limit

import cpm_dask as cpm
from tests.deploy.tools import DEPLOY, ROOT, installed
from tests.processes import wait_until

#: Seconds. A first run compiles the kernels, perhaps on a busy machine.
PATIENCE = 480
BIN = Path(sys.executable).parent


def dockerfile():
    """The instructions, each as its keyword and the rest."""
    text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ")
    return [line.split(maxsplit=1) for line in text.splitlines() if line[:1].isupper()]


def image_environment():
    settings = [shlex.split(rest) for keyword, rest in dockerfile() if keyword == "ENV"]
    environment = dict(each.split("=", 1) for line in settings for each in line)
    assert environment.pop("PATH") == "/opt/cpm-dask/bin:$PATH"
    return environment


def aws_environment(endpoint):
    """For a process that talks to the mock at `endpoint`, and to nothing beyond loopback."""
    path = [Path(__file__).parent / "fence", installed("aws/arguments").parent]
    return {
        "PYTHONPATH": os.pathsep.join(map(str, [*path, installed("adapters/arguments").parent])),
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "MOTO_EC2_LOAD_DEFAULT_AMIS": "false",
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


class Service(subprocess.Popen):
    """A command in a process group of its own, with its output in files."""

    def __init__(self, command, environment, stem):
        self._output, self._errors = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._output.open("w") as output, self._errors.open("w") as errors:
            super().__init__(
                command, env=environment, cwd=stem.parent, start_new_session=True,
                stdin=subprocess.DEVNULL, stdout=output, stderr=errors,
            )  # fmt: skip

    @property
    def log(self):
        return self._errors.read_text()

    def finish(self, status=0):
        """Wait for this exit status, and return the standard output."""
        assert self.wait(PATIENCE) == status, self.log
        return self._output.read_text()

    def wait_for(self, condition):
        def check():
            assert self.poll() is None, self.log
            return condition()

        return wait_until(check, PATIENCE)

    def family(self):
        """This process and those that it started."""
        process = psutil.Process(self.pid)
        return [process, *process.children(recursive=True)]

    def listeners(self):
        found = set()
        for process in self.family():
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                found |= {c.laddr for c in process.net_connections() if c.status == "LISTEN"}
        return found

    def destroy(self):
        if self.poll() is None:
            for process in self.family():
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGKILL)
            self.wait()


class Stage:
    """Starts commands with only their hosts, ports and paths replaced."""

    def __init__(self, folder, kernels):
        self.folder, self.data, self._services = folder, folder / "data", []
        self.data.mkdir()
        # A bound socket keeps its port from being handed out, but lets a server listen on it.
        self._holders = {port: socket.socket() for port in (8786, 8787, 8788)}
        for holder in self._holders.values():
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(("127.0.0.1", 0))
        self.ports = {port: holder.getsockname()[1] for port, holder in self._holders.items()}
        self.replacements = {str(port): local for port, local in self.ports.items()} | {
            "0.0.0.0": "127.0.0.1",
            "/opt/cpm-dask/bin": BIN,
            "/opt/examples": ROOT / "examples",
            "/var/cache/cpm-dask": kernels,
            "/data": self.data,
            "/srv/cpm-dask": self.data,
        }

    def localize(self, text):
        names = "|".join(map(re.escape, self.replacements))
        return re.sub(
            rf"(?<![\w.-])({names})(?![\w.-])", lambda m: str(self.replacements[m[0]]), str(text)
        )

    def start(self, command, environment):
        """Nothing of this process's environment is inherited, but what describes the processor."""
        base = {name: value for name, value in os.environ.items() if "OPENBLAS_CORE" in name}
        base |= {"PATH": f"{BIN}{os.pathsep}{os.defpath}", "HOME": str(self.folder)}
        base |= {"TMPDIR": str(self.folder), "AWS_EC2_METADATA_DISABLED": "true"}
        environment = base | {name: self.localize(value) for name, value in environment.items()}
        environment["PYTHONPATH"] = os.pathsep.join(
            filter(None, [environment.get("PYTHONPATH"), str(ROOT)])
        )
        stem = self.folder / f"process{len(self._services)}"
        self._services.append(Service(list(map(self.localize, command)), environment, stem))
        return self._services[-1]

    def start_server(self, command, environment, greeting):
        """Start one of Dask's servers, and wait until it logs `greeting`."""
        # Without --host, even a worker of a scheduler on loopback listens on every interface.
        assert re.search(r"--host[= ]127\.", self.localize(" ".join(command)))
        server = self.start(command, environment)
        server.wait_for(lambda: greeting in server.log)
        assert {address.ip.split(".")[0] for address in server.listeners()} == {"127"}
        return server

    def start_scheduler(self, command, environment):
        return self.start_server(command, environment, "dashboard at")

    def start_worker(self, command, environment):
        return self.start_server(command, environment, "Registered to")

    def close(self):
        for service in reversed(self._services):
            service.destroy()
        for holder in self._holders.values():
            holder.close()


def memory_share(command, monkeypatch):
    """The share of its container's or VM's memory that a worker takes, on a host of 64 cores."""
    flags = dict(word.split("=", 1) for word in command if "=" in word)
    monkeypatch.setattr(system, "MEMORY_LIMIT", 2**31)
    limit, threads = flags.get("--memory-limit", "auto"), int(flags["--nthreads"])
    return parse_memory_limit(limit, threads, 64, logger=logging.getLogger()) / 2**31


def check_example(printed, store=None):
    """The run on examples/data/mixture.csv agrees with quadrature, and with its store."""
    result = json.loads(printed)
    assert result["pairs"] == {"finished": 20, "cancelled": 0, "failed": 0}
    assert result["unbiased"]
    truth = json.loads((ROOT / "tests/data/mixture.json").read_text())["estimates"]["h"]["mean"]
    estimate = result["estimates"]["h"]
    assert abs(estimate["mean"] - truth) < 6 * estimate["mcse"] < 0.5
    if store is not None:
        assert cpm.load(store).to_dict()["estimates"] == result["estimates"]
