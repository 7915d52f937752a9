"""What the collector adds to Dask's scheduler. Runs go on without any part that they can spare."""

import asyncio
import json
import logging
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

from distributed import Scheduler, WorkerPlugin
from distributed.protocol.serialize import ToPickle
from tornado import web
from tornado.ioloop import IOLoop

from cpm_dask.analysis.live import LiveRun
from cpm_dask.errors import RunError
from cpm_dask.version import __version__

logger = logging.getLogger(__name__)

_TESTED_DISTRIBUTED = "2026.11"
Runs = Callable[[], Mapping[str, LiveRun]]


def add_handler(scheduler: Scheduler, name: str, handler: Callable[..., Any]) -> None:
    """Let clients and workers call `handler` over Dask's own connection, and so under its TLS."""
    try:
        scheduler.handlers[name] = handler
    except Exception as error:
        raise RunError(
            f"cpm-dask {__version__} cannot work with the scheduler of distributed "
            f"{metadata.version('distributed')} ({error!r}). Upgrade cpm-dask, or install "
            f"distributed {_TESTED_DISTRIBUTED}."
        ) from None


def add_demand(scheduler: Scheduler, workers: Callable[[], int]) -> None:
    """Ask adaptive clusters for workers. Dask alone would ask for no more than there are tasks."""
    try:
        own = scheduler.adaptive_target

        def adaptive_target(*arguments: Any, **options: Any) -> int:
            return max(own(*arguments, **options), workers())

        # `cluster.adapt` calls the handler, and the Kubernetes operator's HTTP route the method.
        scheduler.handlers["adaptive_target"] = adaptive_target
        scheduler.adaptive_target = adaptive_target  # type: ignore[method-assign]
    except Exception:
        logger.exception("Runs cannot ask an adaptive cluster for workers. They go on without.")


class WorkerPlugins:
    """Adds plugins to one worker at a time. `register_plugin` would fail or wait with any one."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._added: dict[str, dict[str, asyncio.Task[Any]]] = {}

    async def add(self, address: str, name: str, plugin: WorkerPlugin) -> None:
        """Add a plugin, unless the worker has it."""
        added = self._added.setdefault(address, {})
        if name not in added or (added[name].done() and added[name].exception()):
            # As bytes, the plugin would be logged at DEBUG, with the store's credentials.
            message = {"op": "plugin-add", "name": name, "plugin": ToPickle(plugin)}
            added[name] = asyncio.create_task(self._send(address, message))
        await asyncio.shield(added[name])

    def forget(self, address: str) -> None:
        """The worker is gone."""
        for adding in self._added.pop(address, {}).values():
            adding.cancel()

    def remove_all(self) -> asyncio.Future[Any]:
        """Remove every plugin, even one that is still on its way."""

        async def remove(address: str, name: str, adding: asyncio.Task[Any]) -> None:
            await adding
            await self._send(address, {"op": "plugin-remove", "name": name})

        added, self._added = self._added, {}
        removals = (remove(address, *each) for address in added for each in added[address].items())
        return asyncio.gather(*removals, return_exceptions=True)

    async def _send(self, address: str, message: dict[str, Any]) -> None:
        await self._scheduler.broadcast(msg=message, workers=[address])


class _EstimatesHandler(web.RequestHandler):
    """/cpm.json. The dashboard has no authentication, so it only reads."""

    def initialize(self, runs: Runs) -> None:
        self._runs = runs

    async def get(self) -> None:
        # Estimates never change, so a thread can write out thousands while the loop goes on.
        found = {name: run.estimates for name, run in self._runs().items()}
        body = await asyncio.to_thread(
            lambda: json.dumps({name: estimates.to_json() for name, estimates in found.items()})
        )
        self.set_header("Content-Type", "application/json")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.write(body)


def mount_dashboard(scheduler: Scheduler, runs: Runs) -> str | None:
    """Add /cpm and /cpm.json to the dashboard. Returns the page's path, if there is one."""
    prefix, page = "", None
    try:
        application = scheduler.http_application
        existing = [app for app in application.applications if hasattr(app, "app_paths")]
        if existing:
            prefix = existing[0].prefix.rstrip("/")
        paths = {"/cpm.json", f"{prefix}/cpm.json"}
        application.add_handlers(
            ".*", [(path.replace(".", r"\."), _EstimatesHandler, {"runs": runs}) for path in paths]
        )
        if existing:
            _mount_page(scheduler, runs, prefix)
            page = f"{prefix}/cpm"
    except Exception:
        logger.exception("The dashboard page could not be added. Runs go on without it.")
    return page


def _mount_page(scheduler: Scheduler, runs: Runs, prefix: str) -> None:
    from distributed.dashboard.components.scheduler import env
    from distributed.dashboard.core import BokehApplication
    from distributed.dashboard.scheduler import template_variables

    from cpm_dask.views.dashboard import build_page

    def make_document(scheduler: Scheduler, extra: dict[str, Any], document: Any) -> None:
        build_page(document, runs)
        document.template = env.get_template("simple.html")
        document.template_variables.update(extra)

    variables = template_variables(scheduler)
    application = BokehApplication(
        {"/cpm": make_document}, scheduler, prefix=prefix, template_variables=variables
    )
    scheduler.http_application.add_application(application)
    application.initialize(IOLoop.current())
    application.start()
    variables["pages"].append("cpm")  # The list is shared with every page's navigation bar.
