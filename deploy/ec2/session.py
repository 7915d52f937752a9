"""The cluster and the run. They have a process of their own, which the launcher can always kill."""

import json
import math
import os
import sys
import time
import traceback
from contextlib import redirect_stdout
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import Any

from dask_cloudprovider.aws.ec2 import EC2Cluster, EC2Worker
from distributed import Client, Security
from distributed.comm import get_address_host
from plan import SCHEDULER_PORT, TAG, Plan

from cpm_dask.cli.main import main

#: A VM shuts down when its Dask process ends, as it does after so long with no work or scheduler.
_ABANDONED_SECONDS = 600
#: Ubuntu's own package. dask-cloudprovider's installation needs apt-key, and amd64.
_APT = "DEBIAN_FRONTEND=noninteractive apt-get -y -o DPkg::Lock::Timeout=300"
_INSTALL_DOCKER = f"command -v docker || (apt-get update; {_APT} install docker.io)"


class _Worker(EC2Worker):
    """A process for each core, where dask-cloudprovider would start one with many threads."""

    def __init__(self, *arguments: Any, worker_options: dict[str, Any], **options: Any) -> None:
        super().__init__(*arguments, **options)
        flags = " ".join(f"--{name}={value}" for name, value in worker_options.items())
        # The firewall knows its members by their private addresses, even if they have public ones.
        scheduler = f"tls://{self.cluster.scheduler.instance['PrivateIpAddress']}:{SCHEDULER_PORT}"
        self.command = f"{self.set_env} dask worker {scheduler} --no-dashboard {flags}"


class _Cluster(EC2Cluster):
    async def _start(self) -> None:
        self.worker_class = _Worker
        await super()._start()


def cluster_options(plan: Plan, vpc: str, group: str) -> dict[str, Any]:
    """The arguments of `EC2Cluster`. Nothing that bears on safety is left to its defaults."""
    abandoned = f"{math.ceil(plan.startup_timeout + _ABANDONED_SECONDS)}s"
    # The VM's own timer holds even if the launcher's machine is gone. Shutting down terminates it.
    # It is set first, since an installation can hang.
    bootstrap = [f"shutdown -h +{math.ceil(plan.lifetime / 60)}", _INSTALL_DOCKER, *plan.bootstrap]
    return {
        "region": plan.region,
        "vpc": vpc,
        "subnet_id": plan.subnet,
        "security_groups": [group],
        "use_private_ip": not plan.public,
        "ami": plan.ami,
        "docker_image": plan.image,
        "instance_type": plan.instance_type,
        "iam_instance_profile": {"Name": plan.instance_profile} if plan.instance_profile else {},
        "instance_tags": {TAG: plan.name},
        "volume_tags": {TAG: plan.name},
        "spot": plan.spot,
        "n_workers": plan.workers,
        "auto_shutdown": True,
        "bootstrap": False,
        "extra_bootstrap": [json.dumps(line) for line in bootstrap],  # These are pasted into YAML.
        "env_vars": {"AWS_DEFAULT_REGION": plan.region},
        "scheduler_options": {
            "protocol": "tls",
            "host": "0.0.0.0",
            "port": SCHEDULER_PORT,
            "dashboard_address": "127.0.0.1:8787",
            "idle_timeout": abandoned,
        },
        "worker_options": {
            "host": "0.0.0.0",
            "nworkers": plan.processes or -1,
            "nthreads": 1,
            "memory-limit": 1 / plan.processes if plan.processes else "auto",
            "dashboard-address": "127.0.0.1:0",
            "death-timeout": abandoned,
        },
    }


def _start_and_run(plan: Plan, vpc: str, group: str, keys: Path, is_ready: Event) -> None:
    security = Security.temporary()
    with redirect_stdout(sys.stderr):  # Standard output is the run's.
        cluster = _Cluster(security=security, **cluster_options(plan, vpc, group))
    with Client(cluster.scheduler_address, security=security, set_as_default=False) as client:
        # A budget should not start to run out before every VM has joined.
        while len({get_address_host(worker) for worker in client.nthreads()}) < plan.workers:
            time.sleep(0.25)
    certificate, key = keys / "certificate.pem", keys / "key.pem"
    certificate.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    is_ready.set()
    tls = [f"--tls-ca-file={certificate}", f"--tls-cert={certificate}", f"--tls-key={key}"]
    main([*plan.command, f"--scheduler={cluster.scheduler_address}", *tls], prog_name="cpm-dask")


def conduct(plan: Plan, vpc: str, group: str, keys: Path, is_ready: Event) -> None:
    """Start the cluster, run the command on it, and end this process with the command's status."""
    os.setsid()  # The terminal's signals go to the launcher alone.
    status = 1
    try:
        _start_and_run(plan, vpc, group, keys, is_ready)
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else 1
    except Exception:
        traceback.print_exc()
    sys.stdout.flush()
    # Closing a cluster can hang on a lost VM, and the launcher removes it anyway.
    os._exit(status)
