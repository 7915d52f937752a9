"""A scheduler, three workers, a client and SeaweedFS, each on its own host, as in deploy/vm."""

import json
import os
import runpy

from click.testing import CliRunner

from tests.deploy.stage import BIN
from tests.deploy.test_vms import URL, WHEEL, as_started, make_certificates
from tests.deploy.tools import DEPLOY, ROOT

WORKERS = "worker0", "worker1", "worker2"
HOSTS = "scheduler", *WORKERS, "client", "objects"
WEED = ROOT / ".venv-seaweedfs/bin/weed"
#: A pair makes four calls. Only workers that are given a pause are slow.
MODEL = """
import os, time
from scipy import stats
import cpm_dask as cpm

def log_likelihood(p):
    if "PAUSE" in os.environ:
        time.sleep(float(os.environ["PAUSE"]))
        with open("calls", "a") as file:
            file.write(".")
    return -((p["x"] - 1) ** 2)

model = cpm.Model({"x": stats.norm()}, log_likelihood)
"""
SETTINGS = {"seed": 1, "particles": 16, "adapt_particles": 64, "reference": "prior"}
SETTINGS |= {"burn_in": 1, "length": 4, "lag": 1, "final_moves": 1}
_MAKE_BUCKET = """
import fsspec, time
for _ in range(120):
    try:
        files = fsspec.filesystem("s3", skip_instance_cache=True)
        files.exists("bucket") or files.mkdir("bucket")
        files.pipe("bucket/ready", b"1")
        break
    except Exception:
        time.sleep(0.5)
"""


class Bed:
    """The hosts use no folder in common but the installed software and its compiled kernels."""

    def __init__(self, network, **first_environment):
        self.network, folder = network, network.folder
        self.model_file = folder / "client" / "own.py"
        self._keys = make_certificates(folder / "certificates")
        (folder / WHEEL).write_bytes(b"a wheel")
        self._environment = {
            "PATH": f"{BIN}{os.pathsep}{os.defpath}", "PYTHONPATH": str(ROOT),
            "AWS_ENDPOINT_URL": f"http://{network.addresses['objects']}:8333",
            "AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true",
        }  # fmt: skip
        self._units = {role: self._unit(role) for role in ("scheduler", "worker")}
        self.start_objects()
        self.start_cluster(**first_environment)
        self.network.start("client", ["python", "-c", _MAKE_BUCKET], self._environment).finish()

    def _unit(self, role):
        folder, main = self.network.folder, runpy.run_path(str(DEPLOY / "vm/user_data.py"))["main"]
        flags = [f"--certificates={self._keys}", f"--wheel={folder / WHEEL}", f"--wheel-url={URL}"]
        flags += [f"--scheduler-host={self.network.addresses['scheduler']}", "--processes=1"]
        command, environment = as_started(
            CliRunner().invoke(main, [role, *flags]).output, folder / f"credentials-{role}"
        )
        del environment["NUMBA_CACHE_DIR"]
        return ["dask", *command[1:]], environment | self._environment

    def start_objects(self):
        command = [WEED, "server", "-s3", "-dir=.", f"-ip={self.network.addresses['objects']}"]
        command += ["-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=32"]
        self.objects = self.network.start("objects", command, self._environment)

    def start_cluster(self, **more):
        """As systemd does, at first and whenever a unit has ended."""
        self.scheduler = self.network.start("scheduler", *self._units["scheduler"])
        command, environment = self._units["worker"]
        self.workers = [self.network.start(host, command, environment | more) for host in WORKERS]
        for worker in self.workers:
            worker.wait_for(lambda worker=worker: "Registered to" in worker.log)

    def command(self, *arguments, has_scheduler=True):
        """Start `cpm-dask` on the client's host."""
        flags = [f"--scheduler=tls://{self.network.addresses['scheduler']}:8786"]
        flags += [f"--tls-ca-file={self._keys}/ca.pem", f"--tls-cert={self._keys}/client.pem"]
        flags += [f"--tls-key={self._keys}/client.key"]
        command = ["cpm-dask", *arguments, *flags * has_scheduler]
        return self.network.start("client", command, self._environment)

    def run_model(self, store, *flags):
        self.model_file.write_text(MODEL)
        settings = [f"--{name.replace('_', '-')}={value}" for name, value in SETTINGS.items()]
        return self.command("run", self.model_file, f"--store={store}", *settings, *flags)

    def status(self, name):
        return json.loads(self.command("status", name, "--json").finish())
