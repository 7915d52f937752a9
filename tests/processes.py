"""Real processes on loopback: a stock `dask scheduler` and `dask worker`, moto, and our command."""

import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from typing import NamedTuple

import fsspec
from distributed import Client, Security

import cpm_dask

_THIS_PACKAGE = os.path.dirname(os.path.dirname(cpm_dask.__file__))
#: Seconds. Only a test that fails waits so long.
PATIENCE = 120
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_until(condition, patience=PATIENCE):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {patience} s"
        time.sleep(0.05)
    return value


def fetch(url):
    with _DIRECT.open(url, timeout=PATIENCE) as response:
        return response.read().decode()


class Process(subprocess.Popen):
    """Python in a process group of its own. It runs in `folder`, with the package under test."""

    def __init__(self, folder, *arguments, **environment):
        folder.mkdir(parents=True, exist_ok=True)
        self._output, self._errors = (folder / f"{id(self)}.{end}" for end in ("out", "err"))
        environment = {"PYTHONPATH": _THIS_PACKAGE, "no_proxy": "127.0.0.1"} | environment
        with self._output.open("w") as output, self._errors.open("w") as errors:
            super().__init__(
                [sys.executable, *map(str, arguments)],
                cwd=folder,
                env=os.environ | environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                start_new_session=True,
                # A background job's children would inherit its deafness to Ctrl-C.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    @property
    def output(self):
        return self._output.read_text()

    @property
    def log(self):
        return self._errors.read_text()

    def signal_group(self, number):
        """Signal it with all its children, as a terminal does."""
        with suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def finish(self, code=0):
        """Wait for this exit code, and return the standard output."""
        try:
            assert self.wait(PATIENCE) == code, self.log
        finally:
            self.destroy()
        return self.output

    def destroy(self):
        if self.poll() is None:
            self.signal_group(signal.SIGKILL)
            self.wait()

    def __exit__(self, *error):
        self.destroy()


def command(folder, *arguments, **environment):
    """Start `cpm-dask`."""
    return Process(folder, "-m", "cpm_dask", *arguments, **environment)


class Certificates(NamedTuple):
    """A self-signed certificate, which is its own authority, and its key."""

    certificate: str
    key: str

    @classmethod
    def make(cls, folder, security=None):
        made = security or Security.temporary()
        paths = (folder / "certificate.pem", folder / "key.pem")
        paths[0].write_text(made.tls_client_cert)
        paths[1].write_text(made.tls_client_key)
        return cls(*map(str, paths))

    @property
    def flags(self):
        certificate, key = self
        return ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]

    @property
    def security(self):
        certificate, key = self
        return Security(tls_ca_file=certificate, tls_client_cert=certificate, tls_client_key=key)


class StockCluster:
    """Dask's own commands, with nothing of ours preloaded."""

    def __init__(self, folder, workers=1, *, threads=1, tls=None, **environment):
        self.folder, self.workers = folder, []
        self._environment, self._processes, self.client = environment, [], None
        self._flags = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        self._flags += ["--protocol", "tls", *tls.flags] if tls else []
        try:
            self._start_scheduler()
            self.client = Client(
                self.address, security=tls and tls.security, set_as_default=False, timeout=PATIENCE
            )
            self.add_workers(workers, threads=threads)
        except BaseException:
            self.close()
            raise

    def _dask(self, name, *flags, folder=None):
        arguments = ("-m", "dask", name, *self._flags, *flags)
        self._processes.append(Process(folder or self.folder, *arguments, **self._environment))
        return self._processes[-1]

    def _start_scheduler(self):
        file = self.folder / "scheduler.json"
        # Should the tests be killed, the idle timeout ends the scheduler, and so its workers.
        flags = ("--port", 0, "--scheduler-file", file, "--idle-timeout", "10 minutes")
        self.scheduler = self._dask("scheduler", *flags)

        def identity():
            assert self.scheduler.poll() is None, self.scheduler.log
            with suppress(FileNotFoundError, ValueError):
                return json.loads(file.read_text())

        found = wait_until(identity)
        self.address = found["address"]
        self.dashboard = f"http://127.0.0.1:{found['services']['dashboard']}"

    def start_worker(self, *flags, threads=1, folder=None):
        """Start a worker with no nanny, so that it stays dead if it is killed."""
        flags += ("--nthreads", threads, "--no-nanny", "--no-dashboard", "--memory-limit", 0)
        flags += ("--local-directory", self.folder, "--name", len(self._processes))
        self.workers.append(self._dask("worker", self.address, *flags, folder=folder))
        return self.workers[-1]

    def add_workers(self, count, *flags, **options):
        """Start workers, and wait until they have joined."""
        added = [self.start_worker(*flags, **options) for _ in range(count)]
        names = {self._processes.index(worker) for worker in added}
        wait_until(lambda: names <= self._worker_names())
        return added

    def _worker_names(self):
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        return {int(worker["name"]) for worker in workers}

    def remove_worker(self, worker, number=signal.SIGKILL):
        """Signal a worker, and wait until the scheduler knows that it has gone."""
        worker.send_signal(number)
        worker.wait(PATIENCE)
        self.workers.remove(worker)
        wait_until(lambda: self._processes.index(worker) not in self._worker_names())

    @property
    def logs(self):
        return "".join(process.output + process.log for process in self._processes)

    def close(self):
        if self.client is not None:
            self.client.close()
        for process in self._processes:
            process.destroy()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()


_SERVE_S3 = """
import logging, os
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

moto = DomainDispatcherApplication(create_backend_app)

def serve(request, respond):
    if not os.path.exists("outage"):
        with open("requests", "a") as log:
            is_listing = "list-type" in request["QUERY_STRING"]
            log.write("LIST\\n" if is_listing else request["REQUEST_METHOD"] + "\\n")
        return moto(request, respond)
    print("refused", flush=True)
    respond("503 Service Unavailable", [("Content-Length", "0")])
    return []

logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = make_server("127.0.0.1", 0, serve, threaded=True)
print(server.port, flush=True)
server.serve_forever()
"""


class ObjectStore(Process):
    """A moto server with one bucket, named "bucket". The keys are dummies."""

    KEY, SECRET = "DUMMYKEY0F0R0TESTS", "dummy-secret-for-tests"

    def __init__(self, folder):
        super().__init__(folder, "-c", _SERVE_S3)
        self._outage, self._requests = folder / "outage", folder / "requests"
        wait_until(lambda: self.output.endswith("\n") or self.poll() is not None)
        assert self.poll() is None, self.log
        endpoint = f"http://127.0.0.1:{int(self.output)}"
        self.options = {"key": self.KEY, "secret": self.SECRET, "endpoint_url": endpoint}
        fsspec.filesystem("s3", **self.options).mkdir("bucket")

    @contextmanager
    def outage(self):
        """Answer every request with an error."""
        self._outage.touch()
        yield
        self._outage.unlink()

    @property
    def refusals(self):
        return self.output.count("refused")

    @property
    def requests(self):
        """The kind of each request that it has answered."""
        return self._requests.read_text().split()
