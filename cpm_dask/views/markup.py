"""Runs and results as HTML, without Bokeh. Templates escape every value that they are given."""

from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from cpm_dask.analysis.collection import Collection
from cpm_dask.analysis.estimates import Estimates, status_of
from cpm_dask.analysis.run_state import ENDINGS, RunState
from cpm_dask.views import fits_text, text

CSS = Markup((files("cpm_dask.views") / "templates" / "parts.css").read_text("utf-8"))
_MOST_ROWS = 20


def _tiles(status: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    budget, pairs, has_ended = status["budget"], status["pairs"], status["phase"] in ENDINGS
    if budget is None or has_ended:
        of_budget = "" if budget is None else f", of {text.duration(budget)}"
        yield text.duration(status["elapsed"]), f"elapsed{of_budget}"
    else:
        yield text.duration(max(budget - status["elapsed"], 0)), f"left of {text.duration(budget)}"
    if adaptation := status.get("adaptation"):
        for figure, words in text.adaptation_figures(adaptation):
            yield figure, words.format("").strip()
        return
    if text.current_step(status) == "compiling":
        yield (
            text.counted(status["compiling"], "worker"),
            "compiling; a first run can take a minute",
        )
        return
    if counts := status.get("fit_counts"):
        yield f"{counts['total'] - counts['waiting']:,} of {counts['total']:,}", "fits"
        yield from ((f"{counts[state]:,}", state) for state in ("trusted", "flagged", "failed"))
        yield f"{pairs['finished']:,}", "pairs finished"
        return
    wanted = f" of {status['pairs_wanted']:,}" if status["pairs_wanted"] else ""
    yield f"{pairs['finished']:,}{wanted}", "pairs finished"
    yield f"{status['pairs_running']:,}", "running"
    yield f"{pairs['cancelled']:,}", "cancelled"
    yield f"{pairs['failed']:,}", "failed"
    mean, mcse = status["log_evidence"]["mean"], status["log_evidence"]["mcse"]
    if mean is not None:
        yield text.rounded(mean, mcse), f"log evidence (mcse {text.rounded(mcse, mcse)})"
    elif reason := status.get("no_evidence"):
        yield "No evidence", reason


def _visible(value: Any) -> Any:
    return text.printable(value) if type(value) is str else value


templates = jinja2.Environment(
    loader=jinja2.PackageLoader("cpm_dask.views"),
    autoescape=True,
    finalize=_visible,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
templates.globals.update(
    endings=ENDINGS,
    headings=text.HEADINGS,
    interval_note=text.NOTE,
    verdict=text.verdict,
    marks_key=text.marks_key,
    tiles=_tiles,
    counted=text.counted,
    current_step=text.current_step,
    notices=text.notices,
    provisional_cells=text.provisional_cells,
    provisional_note=text.PROVISIONAL,
    estimate_cells=text.estimate_cells,
    completed_share=text.completed_share,
)
#: The macros of parts.html.
parts: Any = templates.get_template("parts.html").module


def wrap(*pieces: str) -> str:
    """Pieces of `parts`, where the style sheet applies and a notebook's MathJax does not."""
    return f'<div class="cpm tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'


def _card(status: Mapping[str, Any], shortened: str, link: str | None, lines: Sequence[str]) -> str:
    return f"<style>{CSS}</style>{wrap(parts.card(status, shortened, link, lines))}"


def describe_run(
    status: Mapping[str, Any], most: int, link: str | None = None, lines: Sequence[str] = ()
) -> str:
    """A run, from `Run.status`, with at most `most` estimates."""
    rows = dict(list(status["estimates"].items())[:most])
    shortened = f"Only the first {most} statistics are shown."
    is_whole = len(rows) == len(status["estimates"])
    return _card({**status, "estimates": rows}, "" if is_whole else shortened, link, lines)


def describe_notes(lines: Sequence[str]) -> str:
    """Lines of small print."""
    return f"<style>{CSS}</style>{wrap(*map(parts.note, lines))}"


def table_of_fits(fits: Collection, statistic: str, most: int | None = _MOST_ROWS) -> Markup:
    """One statistic in the first fits, which are those that need attention."""
    rows, count = fits_text.rows_across(fits, statistic, fits.order[:most]), len(fits.names)
    shortened = f"The first {most} of {count:,} fits: summary() has all." * (len(rows) < count)
    return Markup(parts.fits(statistic, rows, shortened))


def describe_fits(fits: Collection, store: str) -> str:
    """A run of many fits, as a notebook shows it."""
    status, table = fits.status(), table_of_fits(fits, next(iter(fits.statistics), ""))
    pieces = parts.card(status, "", None, []), table, parts.note(f"Store: {store}")
    return f"<style>{CSS}</style>{wrap(*pieces)}"


def describe_result(state: RunState, estimates: Estimates, store: str) -> str:
    """A result, as a notebook shows it."""
    count = len(estimates.names)
    shortened = f"The first {_MOST_ROWS} of {count:,} statistics: summary() has them all."
    lines = [text.settings_line(state), f"Store: {store}"]
    status = status_of(state, estimates, _MOST_ROWS)
    return _card(status, shortened if count > _MOST_ROWS else "", None, lines)
