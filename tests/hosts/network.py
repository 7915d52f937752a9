"""Hosts on one machine: network namespaces, joined by veth to a switch that leads nowhere."""

import secrets
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.deploy.stage import Service

_SUBNET = "10.77.0"


def _do(*command):
    subprocess.run(command, check=True, capture_output=True)


def can_be_made():
    name = f"cpm-{secrets.token_hex(3)}"
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", name]).returncode:
        return False
    _do("ip", "netns", "delete", name)
    return True


class Network:
    """Nothing is added to this machine's own namespace."""

    def __init__(self, folder, hosts):
        self.folder, self._prefix, self._services = folder, f"cpm-{secrets.token_hex(3)}", []
        self.addresses = {host: f"{_SUBNET}.{number}" for number, host in enumerate(hosts, 2)}

    def _space(self, host):
        return f"{self._prefix}-{host}"

    def _ip(self, host, words):
        _do("ip", "-n", self._space(host), *words.split())

    def __enter__(self):
        try:
            for host in ("switch", *self.addresses):
                _do("ip", "netns", "add", self._space(host))
                self._ip(host, "link set lo up")
            self._ip("switch", "link add name joined up type bridge")
            for host, address in self.addresses.items():
                peer = f"peer name eth0 netns {self._space(host)}"
                self._ip("switch", f"link add name {host} up master joined type veth {peer}")
                self._ip(host, f"address add {address}/24 dev eth0")
                self._ip(host, "link set eth0 up")
                # Dask finds its own address from the default route. No host has this gateway's.
                self._ip(host, f"route add default via {_SUBNET}.1")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        for service in reversed(self._services):
            service.destroy()
        for host in ("switch", *self.addresses):
            subprocess.run(["ip", "netns", "delete", self._space(host)], capture_output=True)

    def start(self, host, command, environment):
        """In that host's own folder, which is also its home and its temporary folder."""
        (home := self.folder / host).mkdir(exist_ok=True)
        environment = environment | {"HOME": str(home), "TMPDIR": str(home)}
        inside = [shutil.which("ip"), "netns", "exec", self._space(host), *map(str, command)]
        self._services.append(Service(inside, environment, home / f"process{len(self._services)}"))
        return self._services[-1]

    @contextmanager
    def cut_off(self, *hosts):
        """Their packets vanish, and nobody is told."""
        for host in hosts:
            self._ip("switch", f"link set dev {host} nomaster")
        yield
        for host in hosts:
            self._ip("switch", f"link set dev {host} master joined")

    @contextmanager
    def delayed(self, seconds):
        """In each direction, between any two hosts."""
        program = [sys.executable, Path(__file__).with_name("slow_switch.py")]
        with self.cut_off(*self.addresses):
            switch = self.start("switch", [*program, seconds, *self.addresses], {})
            switch.wait_for(lambda: "ready" in switch.log)
            yield
            switch.destroy()

    @contextmanager
    def throttled(self, rate):
        """What each host receives."""
        queue = "tc", "-n", self._space("switch"), "qdisc"
        for host in self.addresses:
            _do(*queue, *f"add dev {host} root tbf rate {rate} burst 32k latency 1s".split())
        yield
        for host in self.addresses:
            _do(*queue, "delete", "dev", host, "root")
