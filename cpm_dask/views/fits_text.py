"""A run of many fits as text, with those that need attention first."""

from collections.abc import Iterator, Sequence

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from cpm_dask.analysis.collection import Collection
from cpm_dask.analysis.estimates import rows_to_json
from cpm_dask.labels import as_text
from cpm_dask.views import text

#: A fit's name, the cells under `text.HEADINGS` that follow it, and its doubts.
Row = tuple[str, tuple[str, ...], str]


def rows_across(fits: Collection, statistic: str, numbers: Sequence[int]) -> list[Row]:
    """One statistic, in these fits."""
    found = rows_to_json(list(map(str, numbers)), fits.across(statistic, numbers)).values()
    return [
        (as_text(fits.names[number]), text.estimate_cells(row), " ".join(fits.codes(number)))
        for number, row in zip(numbers, found, strict=True)
    ]


def _rows(fits: Collection) -> Iterator[tuple[str, ...]]:
    for number, names, table in fits.rows():
        if fits.conditions[number] in ("failed", "waiting"):
            yield as_text(fits.names[number]), *["-"] * len(text.HEADINGS), *fits.codes(number)
            continue
        for place, (name, row) in enumerate(rows_to_json(names, table).items()):
            fit = "" if place else as_text(fits.names[number])
            yield fit, name, *text.estimate_cells(row), fits.doubt(number, name)


def describe(fits: Collection, store: str, most: int | None) -> RenderableType:
    """With at most `most` rows."""
    status, table = fits.status(), Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    headings = ["fit", *text.HEADINGS, *["doubt"] * (not status["trusted"])]
    for heading in headings:
        is_words = heading in ("fit", text.HEADINGS[0], "doubt")
        style = "yellow" if heading == "doubt" else None
        table.add_column(
            heading, justify="left" if is_words else "right", overflow="fold", style=style
        )
    more = []
    for cells in _rows(fits):
        if table.row_count == most:
            more.append(Text("... and more: see summary() or summary --all."))
            break
        table.add_row(*(Text(text.printable(cell)) for cell in cells[: len(headings)]))
    heading = f": {text.fit_counts(status['fit_counts'])}, in {text.duration(status['elapsed'])}"
    notes = Text(text.NOTE, "dim"), Text(f"Store: {text.printable(store)}")
    return Group(
        text.verdict_line(status),
        Text.assemble((f"Run {text.printable(status['name'])}", "bold"), heading),
        *text.warning_lines(status["warnings"]),
        Group("", table, *more, "", *notes),
    )
