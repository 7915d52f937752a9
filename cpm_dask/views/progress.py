"""Live progress: redrawn in a notebook or a terminal, and a line now and then elsewhere."""

import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar

from cpm_dask.analysis.run_state import ENDINGS
from cpm_dask.views import text

SHOWN_ESTIMATES = 8
#: One more tells whether any are left out.
ASKED_ESTIMATES = SHOWN_ESTIMATES + 1
Show = Callable[[Mapping[str, Any]], None]


@contextmanager
def showing_progress(dashboard_link: str | None, *, enabled: bool) -> Iterator[Show]:
    """A function to call with each new status."""
    if not enabled:
        yield lambda status: None
        return
    if _is_in_a_notebook():
        yield from _in_a_cell(dashboard_link)
        return
    if dashboard_link:
        print(f"Dashboard: {dashboard_link}", file=sys.stderr, flush=True)
    if not sys.stderr.isatty():
        yield _line_printer()
        return
    with Live(console=Console(stderr=True), transient=True, auto_refresh=False) as live:

        def show(status: Mapping[str, Any]) -> None:
            bar = ProgressBar(1.0, text.completed_share(status), width=60)
            live.update(Group(text.describe_run(status, most=SHOWN_ESTIMATES), bar), refresh=True)

        yield show


def _is_in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _in_a_cell(dashboard_link: str | None) -> Iterator[Show]:
    """One output that is replaced in place, which needs no widgets."""
    from cpm_dask.views import markup

    handle = import_module("IPython.display").DisplayHandle()
    latest: Mapping[str, Any] | None = None

    def show(status: Mapping[str, Any]) -> None:
        nonlocal latest
        send, latest = handle.display if latest is None else handle.update, status
        html = markup.describe_run(status, SHOWN_ESTIMATES, dashboard_link)
        plain = text.plain(text.describe_run(status, most=SHOWN_ESTIMATES))
        send({"text/html": html, "text/plain": plain}, raw=True)

    try:
        yield show
    finally:
        # The result has its own header, and the dashboard may close with the run.
        if latest is not None:
            ending = "" if latest["phase"] in ENDINGS else "; here the wait was cut short"
            lines = [text.progress_line(latest) + ending, *map(": ".join, text.notices(latest))]
            html = markup.describe_notes(lines)
            handle.update({"text/html": html, "text/plain": "\n".join(lines)}, raw=True)


def _line_printer() -> Show:
    """A line at each change of state, and ever fewer between. Each notice is printed once."""
    state: object = None
    due, last, noticed = 0.0, "", set()

    def show(status: Mapping[str, Any]) -> None:
        nonlocal state, due, last
        line = f"Run {text.printable(status['name'])}: {text.progress_line(status)}"
        now = (text.current_step(status), bool(status["waiting_for"]), len(status["left_out"]))
        if line != last and (now != state or time.monotonic() > due):
            state, due = now, time.monotonic() + min(60, 5 + status["elapsed"] / 10)
            print(last := line, file=sys.stderr, flush=True)
        for heading, notice in text.notices(status):
            # Its figures may change while the matter stays the same.
            if (matter := re.sub(r"\b(about|with) \d.*", "", notice)) not in noticed:
                noticed.add(matter)
                print(f"{heading}: {text.printable(notice)}", file=sys.stderr, flush=True)

    return show
