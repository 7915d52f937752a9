"""The live page in the Dask dashboard.

It runs on the scheduler's event loop. So an update reads one statistic's history and one page of
the table, sends only what has changed, and does nothing at all for a run that has not.
"""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from bokeh import models
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.models.widgets.inputs import Select
from bokeh.models.widgets.markups import Div

from cpm_dask.analysis.collection import Collection, LiveFits
from cpm_dask.analysis.estimates import Estimates
from cpm_dask.analysis.live import LiveRun
from cpm_dask.views import markup, text
from cpm_dask.views.figures import canvas
from cpm_dask.views.figures.chains import MeetingTimes
from cpm_dask.views.figures.convergence import Convergence
from cpm_dask.views.figures.forest import Forest
from cpm_dask.views.figures.graph import EdgeMatrix
from cpm_dask.views.figures.lanes import Lanes
from cpm_dask.views.figures.temperatures import Temperatures

Runs = Callable[[], Mapping[str, LiveRun]]

_MILLISECONDS = 500
_MOST_SKIPPED = 20
_TABLE_ROWS = 10
_CARD: dict[str, str | None] = {
    "background": "white",
    "border": "1px solid #e3e7ec",
    "border-radius": "8px",
    "padding": "10px 14px",
    "box-sizing": "border-box",
    "color": canvas.INK,
    "overflow-x": "auto",
}
_DIV_CSS = markup.CSS + ".bk-clearfix { width: 100%; } .cpm table { width: 100%; }"


def build_page(document: Document, runs: Runs) -> None:
    """Start one browser session's document, which is filled once the browser shows it."""
    document.title = "Dask: posterior estimates"
    document.add_root(models.Column(sizing_mode="stretch_width", children=[_div("blank")]))
    fill: Any = partial(fill_page, document, runs)  # Bokeh's types leave out coroutines.

    def on_ready(event: object) -> None:
        document.add_next_tick_callback(fill)

    document.on_event(DocumentReady, on_ready)


async def fill_page(document: Document, runs: Runs) -> None:
    """Add the page, and keep it up to date. In one step, that would stall the loop for 0.4 s."""
    page = await asyncio.to_thread(Page, runs)
    page.update()
    tick = _update_when_acknowledged(page)
    for box, content in [(document.roots[0], page.root), *page.figures]:
        await asyncio.sleep(0.02)
        box.update(children=[content])
    document.add_periodic_callback(tick, _MILLISECONDS)


def _update_when_acknowledged(page: "Page") -> Callable[[], None]:
    """Update once the browser has echoed the last update, so a slow one never falls behind."""
    root: Any = page.root
    skipped = 0
    root.update(tags=[0])
    page.echo.update(tags=[0])
    root.js_on_change(
        "tags", models.CustomJS(args={"echo": page.echo}, code="echo.tags = [...cb_obj.tags]")
    )

    def tick() -> None:
        nonlocal skipped
        if page.echo.tags != root.tags and skipped < _MOST_SKIPPED:
            skipped += 1
        elif page.update():
            root.tags, skipped = [root.tags[0] + 1], 0

    return tick


def _div(name: str) -> Div:
    return Div(
        name=name, sizing_mode="stretch_width", disable_math=True, stylesheets=[_DIV_CSS], margin=0
    )


def _card(basis: int, *content: Any) -> models.Column:
    """A box that shares its row in proportion to `basis` pixels, or wraps if it cannot get them."""
    styles = _CARD | {
        "flex": f"{basis} 1 {basis}px",
        "min-width": "0",
        "align-self": "stretch",
        "height": "auto",
    }
    return models.Column(children=list(content), styles=styles)


def _row(*children: Any) -> models.Row:
    styles: dict[str, str | None] = {"flex-wrap": "wrap"}
    return models.Row(
        children=list(children), sizing_mode="stretch_width", spacing=10, styles=styles
    )


class Page:
    """One visitor's view. It follows the newest run until the visitor chooses another."""

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        self._pinned = ""
        self._shown: tuple[Estimates | None, str] = (None, "")
        self._names: tuple[str, ...] = ()
        self._is_updating = False

        self._run = Select(title="Run", name="run", width=210)
        self._statistic = Select(title="Statistic", name="statistic", width=210)
        self._run.on_change("value", self._on_run)
        self._statistic.on_change("value", self._on_statistic)
        self._head, self._table, self._foot = _div("head"), _div("table"), _div("foot")
        self._warnings = _div("warnings")
        #: Any model will do: the browser writes to its tags.
        self.echo = self._foot
        self._convergence, self._meetings, self._forest = Convergence(), MeetingTimes(), Forest()
        self._lanes, self._temperatures, self._edges = Lanes(), Temperatures(), EdgeMatrix()
        for view in (self._meetings, self._lanes, self._temperatures):
            view.plot.height = 280

        self._choices = models.Row(children=[self._run, self._statistic])
        self._head.styles = {"flex": "1 1 560px"}
        top = models.Column(children=[_row(self._head, self._choices), self._warnings])
        top.update(styles=_CARD, sizing_mode="stretch_width")
        #: Each empty card, and the figure that belongs in it.
        self.figures: list[tuple[models.Column, Any]] = []
        self._edge_card = self._card_for(self._edges.plot, 600)
        self._plot_card = self._card_for(self._convergence.plot, 640)
        self._forest_card = self._card_for(self._forest.plot, 640)
        self._estimates = _row(self._plot_card, self._forest_card, _card(520, self._table))
        self._estimates.update(
            sizing_mode=None, styles={"flex-wrap": "wrap", "flex": "640 1 640px"}
        )
        self._diagnostics = _row(
            self._card_for(self._lanes.plot, 460),
            self._card_for(self._meetings.plot, 380),
            self._card_for(self._temperatures.plot, 380),
        )
        self._body = models.Column(
            children=[_row(self._edge_card, self._estimates), self._diagnostics, self._foot],
            sizing_mode="stretch_width",
            spacing=10,
        )
        self.root = models.Column(
            children=[top, self._body], sizing_mode="stretch_width", spacing=10, margin=(4, 0)
        )
        self.root.name = "page"

    def _card_for(self, plot: Any, basis: int) -> models.Column:
        self.figures.append((card := _card(basis), plot))
        return card

    def _on_run(self, attr: str, old: str, new: str) -> None:
        if not self._is_updating:
            self._pinned = new
            self.update()

    def _on_statistic(self, attr: str, old: str, new: str) -> None:
        if not self._is_updating:
            self.update()

    def update(self) -> bool:
        """Bring the page up to date, and say whether the run had changed."""
        self._is_updating, before = True, self._shown
        try:
            self._update(self._runs())
        finally:
            self._is_updating = False
        return self._shown is not before

    def _update(self, runs: Mapping[str, LiveRun]) -> None:
        self._body.visible = self._choices.visible = bool(runs)
        if not runs:
            self._head.text, self._warnings.text = markup.wrap(markup.parts.no_run()), ""
            return
        name = self._pinned if self._pinned in runs else next(reversed(list(runs)))
        self._run.update(options=[(each, canvas.label(each)) for each in runs], value=name)
        run = runs[name]
        fits = run.collection if isinstance(run, LiveFits) else None
        self._offer_statistics(run.estimates.names if fits is None else fits.statistics)
        if self._shown[0] is not run.estimates or self._shown[1] != self._statistic.value:
            self._shown = (run.estimates, self._statistic.value)
            self._forest_card.visible, self._diagnostics.visible = fits is not None, fits is None
            self._show_head(run)
            if fits is None:
                self._show_statistic(run)
                self._show_run(run)
            else:
                self._show_fits(fits, run.store)

    def _offer_statistics(self, names: tuple[str, ...]) -> None:
        if names != self._names:
            self._names, chosen = names, self._statistic.value
            self._statistic.update(
                options=[(name, text.printable(name)) for name in names],
                value=chosen if chosen in names or not names else names[0],
            )

    def _show_statistic(self, run: LiveRun) -> None:
        names, estimates = self._names, run.estimates
        self._plot_card.visible = bool(names) or not estimates.provisional
        if not names:
            self._convergence.show(None, np.empty((0, 6)))
            self._table.text = markup.wrap(markup.parts.provisional(estimates.to_json()))
            return
        column = names.index(self._statistic.value) if self._statistic.value in names else 0
        self._convergence.show(names[column], run.convergence(column))
        start = column - column % _TABLE_ROWS
        page = slice(start, start + _TABLE_ROWS)
        rows = estimates._replace(names=names[page], table=estimates.table[page]).to_json()
        shortened = ""
        if len(names) > _TABLE_ROWS:
            shortened = (
                f"Rows {start + 1:,} to {start + len(names[page]):,} of {len(names):,}: the table "
                "follows the chosen statistic."
            )
        self._table.text = markup.wrap(
            markup.parts.page_of_estimates(
                rows["estimates"], estimates.doubtful, names[column], shortened
            )
        )

    def _show_head(self, run: LiveRun) -> None:
        status = run.status(0)
        self._head.text = markup.wrap(markup.parts.head(status))
        self._warnings.text = markup.wrap(markup.parts.warnings(status["warnings"]))
        self._warnings.visible = bool(status["warnings"])

    def _show_fits(self, fits: Collection, store: str) -> None:
        statistic = self._statistic.value if self._names else ""
        self._plot_card.visible = self._edge_card.visible = False
        self._forest.show(fits, statistic)
        self._table.text = markup.wrap(markup.table_of_fits(fits, statistic))
        self._foot.text = markup.wrap(markup.parts.note(f"Store: {store}"))

    def _show_run(self, run: LiveRun) -> None:
        state, estimates, parts = run.state, run.estimates, markup.parts
        self._foot.text = markup.wrap(
            parts.note(text.settings_line(state)), parts.note(f"Store: {run.store}")
        )
        self._meetings.show(estimates.meeting_times, state.schedule)
        self._lanes.show(run.spans(), state.roster.started)
        self._temperatures.show(state)
        self._edge_card.visible = state.has_graph
        if self._edge_card.visible:
            self._edges.show(state.model["nodes"], estimates.table)
