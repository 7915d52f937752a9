"""`Run`: the handle on a run that is on a cluster."""

import math
import time
from typing import TYPE_CHECKING, Any, cast
from urllib.parse import urlsplit

from cpm_dask.analysis.run_state import ENDINGS
from cpm_dask.errors import CpmError, StoreError
from cpm_dask.service.client.connection import Connection
from cpm_dask.service.client.local_cluster import stop_cluster
from cpm_dask.store.fit_files import open_reader
from cpm_dask.store.location import Location
from cpm_dask.store.pair_writer import require_shared
from cpm_dask.views import text
from cpm_dask.views.progress import ASKED_ESTIMATES, SHOWN_ESTIMATES, showing_progress

if TYPE_CHECKING:
    from cpm_dask.result import Result
    from cpm_dask.results import Results

_POLL = 0.25


def page_link(dashboard: str, page: str) -> str:
    """The link to `page`, from Dask's own, which may have a query and may lack the HTTP prefix."""
    link = urlsplit(dashboard)
    base = link.path.rstrip("/").removesuffix("/status").removesuffix(page.removesuffix("/cpm"))
    return link._replace(path=base + page).geturl()


class _SchedulerReader:
    """A store's reader on the scheduler, for a client that cannot see the store."""

    def __init__(self, connection: Connection, name: str) -> None:
        self._connection, self._name = connection, name

    def __getattr__(self, method: str) -> Any:
        if method.startswith("_"):
            raise AttributeError(method)
        return lambda *arguments: self._connection.call("read", self._name, method, arguments)


class Run:
    """A run on a cluster. It goes on whether or not this process does.

    `submit` and `attach` return one.
    """

    def __init__(
        self,
        connection: Connection,
        name: str,
        location: Location | None = None,
        *,
        owns_cluster: bool = False,
    ) -> None:
        self._connection, self._owns_cluster = connection, owns_cluster
        #: The name by which `attach` finds the run.
        self.name = name
        store, self._nonce, page = connection.call("locate", name)
        #: The store's path or URL, without credentials.
        self.store: str = store
        # Without the submitter's options, a URL is left to the scheduler to read.
        self._location = location or (Location(store) if "://" not in store else None)
        #: The run's live page, or None if the scheduler has no dashboard.
        self.dashboard_link: str | None = None
        if page is not None and (dashboard := connection.client.dashboard_link):
            self.dashboard_link = page_link(dashboard, page)
        self._final: tuple[dict[str, Any], CpmError | None] | None = None
        self._result: Result | Results | None = None

    def status(self) -> dict[str, Any]:
        """The run's phase and progress, with the JSON object of its running estimates."""
        return self._poll(None, 0.0)

    def _poll(self, most: int | None, patience: float) -> dict[str, Any]:
        if self._final is None:
            status, _ = self._connection.call("status", self.name, most, patience)
            if status["phase"] not in ENDINGS:
                return cast(dict[str, Any], status)
            self._final = self._connection.call("status", self.name, None, 0.0)
        assert self._final is not None
        return self._final[0]

    def cancel(self) -> None:
        """Stop the run, and wait until it has. What has finished is kept."""
        if self._final is None:
            self._connection.call("cancel", self.name)
            self._wait(None, progress=False)

    def _wait(self, timeout: float | None, *, progress: bool) -> None:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        with showing_progress(self.dashboard_link, enabled=progress) as show:
            show(self._poll(ASKED_ESTIMATES, 0.0))
            while self._final is None:
                if (left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError(f'The run "{self.name}" goes on after {timeout} s.')
                show(self._poll(ASKED_ESTIMATES, min(_POLL, left)))

    def result(self, timeout: float | None = None, *, progress: bool = False) -> "Result | Any":
        """Wait for the run's `Result` or `Results`. If the run failed, raise its error.

        After `timeout` seconds, raises `TimeoutError` and leaves the run going.
        """
        from cpm_dask.result import Result
        from cpm_dask.results import Results

        if self._result is None:
            self._wait(timeout, progress=progress)
            assert self._final is not None
            try:
                status, error = self._final
                if error is not None:
                    kept = status["pairs"]["finished"]
                    note = f" The {kept} finished pairs are in {self.store}." if kept else ""
                    raise type(error)(f"{error}{note}")
                self._result = (Results if "fit_counts" in status else Result)(
                    self._source(), self.store
                )
            finally:
                self._close()
        return self._result

    def _source(self) -> Any:
        if self._location is not None:
            try:
                require_shared(self._location, self._nonce)
            except StoreError:
                if self._owns_cluster:
                    raise
            else:
                return open_reader(self._location, self._nonce)
        return _SchedulerReader(self._connection, self.name)

    def _close(self) -> None:
        if self._owns_cluster:
            self._owns_cluster = False
            stop_cluster(self._connection.client)

    def __repr__(self) -> str:
        try:
            status = self._poll(ASKED_ESTIMATES, 0.0)
        except CpmError as error:
            return text.printable(f"Run {self.name}: {error}\nStore: {self.store}")
        return text.plain(text.describe_run(status, self.store, SHOWN_ESTIMATES))

    def _repr_html_(self) -> str | None:
        from cpm_dask.views import markup

        try:
            status = self._poll(ASKED_ESTIMATES, 0.0)
        except CpmError:
            return None  # The notebook falls back on the text, which gives the reason.
        link = self.dashboard_link if self._connection.client.status == "running" else None
        return markup.describe_run(status, SHOWN_ESTIMATES, link, [f"Store: {self.store}"])
