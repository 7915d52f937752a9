"""Every use of the scheduler's internals. If they change, runs go on without the page."""

import asyncio
import json
import logging
from collections.abc import Callable, Mapping
from typing import Any

from distributed import Scheduler
from tornado import web
from tornado.ioloop import IOLoop

from cpm_dask.analysis.live import LiveRun

logger = logging.getLogger(__name__)

Runs = Callable[[], Mapping[str, LiveRun]]


def add_handler(scheduler: Scheduler, name: str, handler: Callable[..., Any]) -> None:
    """Let clients call `handler` over Dask's own connection, and so under its TLS."""
    scheduler.handlers[name] = handler


def add_demand(scheduler: Scheduler, workers: Callable[[], int]) -> None:
    """Ask adaptive clusters for workers. Dask alone would ask for no more than there are tasks."""
    own = scheduler.adaptive_target

    def adaptive_target(target_duration: float | None = None) -> int:
        return max(own(target_duration), workers())

    # `cluster.adapt` calls the handler, and the Kubernetes operator's HTTP route the method.
    scheduler.handlers["adaptive_target"] = adaptive_target
    scheduler.adaptive_target = adaptive_target  # type: ignore[method-assign]


class _EstimatesHandler(web.RequestHandler):
    """/cpm.json. The dashboard has no authentication, so it only reads."""

    def initialize(self, runs: Runs) -> None:
        self._runs = runs

    async def get(self) -> None:
        # Estimates never change, so a thread can write out thousands while the loop goes on.
        found = {name: run.findings for name, run in self._runs().items()}
        body = await asyncio.to_thread(
            lambda: json.dumps({name: findings.to_json() for name, findings in found.items()})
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
