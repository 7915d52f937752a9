"""The live page in the Dask dashboard."""

from collections.abc import Callable, Mapping

from bokeh.document import Document
from bokeh.models.widgets.markups import PreText

from cpm_dask.analysis.live import LiveRun
from cpm_dask.views import text


def build_page(document: Document, runs: Callable[[], Mapping[str, LiveRun]]) -> None:
    """Fill one browser session's document, and keep it up to date."""
    page = PreText()

    def update() -> None:
        results = (text.describe_result(r.facts, r.findings, r.store) for r in runs().values())
        page.text = "\n\n".join(map(text.plain, results)) or "There is no run yet."

    update()
    document.add_root(page)
    document.add_periodic_callback(update, 500)
