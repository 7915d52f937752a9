"""Live progress on standard error: redrawn in a terminal, and a line now and then elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar

from cpm_dask.views import text

SHOWN_ESTIMATES = 8
Show = Callable[[Mapping[str, Any]], None]


def completed_share(status: Mapping[str, Any]) -> float:
    """How far a run has come, from 0 to 1."""
    if status["budget"]:
        return float(min(1.0, status["elapsed"] / status["budget"]))
    return float(status["pairs"]["finished"] / (status["pairs_wanted"] or float("inf")))


@contextmanager
def showing_progress(name: str, dashboard_link: str | None, *, enabled: bool) -> Iterator[Show]:
    """A function to call with each new status."""
    if not enabled:
        yield lambda status: None
        return
    if dashboard_link:
        print(f"Dashboard: {dashboard_link}", file=sys.stderr, flush=True)
    if not sys.stderr.isatty():
        yield _line_printer()
        return
    with Live(console=Console(stderr=True), transient=True, auto_refresh=False) as live:

        def show(status: Mapping[str, Any]) -> None:
            bar = ProgressBar(1.0, completed_share(status), width=60)
            live.update(Group(text.describe_run(status), bar), refresh=True)

        yield show


def _line_printer() -> Show:
    phase, due = None, 0.0

    def show(status: Mapping[str, Any]) -> None:
        nonlocal phase, due
        if status["phase"] != phase or time.monotonic() > due:
            phase, due = status["phase"], time.monotonic() + min(60, 5 + status["elapsed"] / 10)
            line = f"Run {text.printable(status['name'])}: {text.progress_line(status)}"
            print(line, file=sys.stderr, flush=True)

    return show
