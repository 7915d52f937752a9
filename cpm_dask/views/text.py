"""Results and progress as text. Users' names are never read as markup or control codes."""

import io
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from rich import box
from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.table import Table
from rich.text import Text

from cpm_dask.analysis.estimates import Estimates
from cpm_dask.analysis.grounds import GROUNDS
from cpm_dask.analysis.marks import MARKS
from cpm_dask.analysis.run_state import ENDINGS, RunState

MOST_ROWS = 40
_MOST_WORKERS = 3
HEADINGS = ("statistic", "mean", "mcse", "95% Monte Carlo interval", "posterior sd", "ess")
_COMPARED = "model", "log evidence", "log Bayes factor", "Bayes factor", "probability", "95% bounds"
NOTE = (
    "The interval bounds the Monte Carlo error of the posterior mean. It is not a credible "
    "interval: the posterior's own spread is its sd."
)
PROVISIONAL = (
    "Provisional: from the adaptation's latest draws, with no error bar and no guarantee. The "
    "first finished pair replaces them."
)


def printable(text: str) -> str:
    """`text` with every control character but a line break written as an escape."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def rounded(value: float | None, error: float | None) -> str:
    """A value, to the second significant digit of its error."""
    if value is None or not math.isfinite(value):
        return "-"
    if not error or not math.isfinite(error):
        return f"{value:.6g}"
    places = 1 - math.floor(math.log10(error))
    if -3 < places <= 8 and abs(value) < 1e9:
        return f"{value:z.{max(places, 0)}f}"
    digits = places + math.floor(math.log10(abs(value) or error))
    return f"{value:.{min(max(digits, 1), 15)}e}"


def duration(seconds: float) -> str:
    """Such as "8 s", "2 min 05 s" or "1 h 30 min"."""
    minutes, whole = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return f"{minutes} min {whole:02} s" if minutes else f"{whole} s"


def estimate_cells(row: Mapping[str, float | None]) -> tuple[str, ...]:
    """One estimate of a JSON object, under the `HEADINGS` that follow its name."""
    # An event that was never seen has an interval, and an mcse of 0.
    error = row["mcse"] or (row["ci_upper"] or 0) - (row["ci_lower"] or 0)
    mean, mcse, lower, upper = (
        rounded(row[column], error) for column in ("mean", "mcse", "ci_lower", "ci_upper")
    )
    interval = "-" if row["ci_lower"] is None else f"{lower} to {upper}"
    sd, ess = row["sd"], row.get("ess")
    draws = "-" if ess is None else f"{float(f'{ess:.2g}'):,.0f}" if ess < 1e9 else f"{ess:.1e}"
    return mean, mcse, interval, "-" if sd is None else f"{sd:.3g}", draws


def verdict(answer: Mapping[str, Any]) -> tuple[str, str]:
    """The verdict of a JSON object or a status in a few words, and the reason for it."""
    is_running = answer.get("phase", ENDINGS[0]) not in ENDINGS
    codes = [entry["code"] for entry in answer["warnings"]]
    if not codes:
        grounds = " and ".join(GROUNDS[name] for name in answer.get("grounds", ()))
        return "Trusted" + " so far" * is_running, f"no warning stands{grounds and '; '}{grounds}."
    reason = f"{', '.join(codes)}."
    if counts := answer.get("fit_counts"):
        doubted = f"{counts['total'] - counts['trusted']:,} of {counted(counts['total'], 'fit')}"
        reason = f"{', '.join(codes)}, in {doubted}."
    elif MARKS.keys() >= set(codes):
        reason = (
            f"only {counted(len(answer['doubtful']), 'marked row')} in doubt; the rest are sound."
        )
    return "Not trusted" + " yet" * is_running, reason


def marks_key(names: Iterable[str], doubtful: Mapping[str, str]) -> str:
    """What the marks on these rows mean; empty if they have none."""
    used = {doubtful.get(name) for name in names}
    return " ".join(f"{code}: {meaning}." for code, meaning in MARKS.items() if code in used)


def estimates_table(
    estimates: Mapping[str, Mapping[str, float | None]], doubtful: Mapping[str, str]
) -> RenderableType:
    """The estimates of a JSON object, with a column for their marks if they have any."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(HEADINGS[0], overflow="fold")
    for heading in HEADINGS[1:]:
        table.add_column(heading, justify="right", overflow="fold")
    if key := marks_key(estimates, doubtful):
        table.add_column("doubt", style="yellow", overflow="fold")
    for name, row in estimates.items():
        marks = [doubtful[name]] if name in doubtful else []
        table.add_row(Text(printable(name)), *estimate_cells(row), *marks)
    return Group(table, Text(key, "yellow")) if key else table


def provisional_cells(answer: Mapping[str, Any], most: int | None) -> list[tuple[str, str, str]]:
    """The name, mean and sd of the first provisional estimates of a JSON object, if it has any."""
    rows = list(answer.get("provisional", {}).items())[:most]
    return [(name, rounded(row["mean"], row["sd"]), f"{row['sd']:.2g}") for name, row in rows]


def provisional_table(answer: Mapping[str, Any], most: int | None) -> list[RenderableType]:
    """Those, under their caution."""
    table = Table("statistic", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("provisional mean", "provisional sd"):
        table.add_column(heading, justify="right")
    for name, *cells in provisional_cells(answer, most):
        table.add_row(Text(printable(name)), *cells)
    return [Text(PROVISIONAL, "yellow"), table] if table.row_count else []


def pair_counts(pairs: Mapping[str, int]) -> str:
    """Such as "62 pairs finished, 2 cancelled"."""
    others = [f", {pairs[state]:,} {state}" for state in ("cancelled", "failed") if pairs[state]]
    return f"{pairs['finished']:,} pairs finished{''.join(others)}"


def fit_counts(counts: Mapping[str, int]) -> str:
    """Such as "120 of 300 fits, 2 flagged, 1 failed"."""
    done = f"{counts['total'] - counts['waiting']:,} of " * bool(counts["waiting"])
    others = [f", {counts[state]:,} {state}" for state in ("flagged", "failed") if counts[state]]
    return f"{done}{counted(counts['total'], 'fit')}{''.join(others)}"


def completed_share(status: Mapping[str, Any]) -> float:
    """How far a run has come, from 0 to 1."""
    if status["budget"]:
        return float(min(1.0, status["elapsed"] / status["budget"]))
    if counts := status.get("fit_counts"):
        return float(1 - counts["waiting"] / counts["total"])
    return float(status["pairs"]["finished"] / (status["pairs_wanted"] or math.inf))


def settings_line(state: RunState) -> str:
    """The settings that matter most."""
    names = ("seed", "method", "particles", "pimh_probability", "burn_in", "length", "lag")
    used = {name: state.settings.get(name) for name in (*names, "reference", "runs", "run_length")}
    return "Settings: " + ", ".join(
        f"{n}={value}" for n, value in used.items() if value is not None
    )


def counted(count: int, noun: str) -> str:
    """Such as "1 worker" or "1,200 calls"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def current_step(status: Mapping[str, Any]) -> str:
    """The run's phase, or "compiling" while no worker has begun on it."""
    has_begun = status.get("adaptation") or status["pairs_running"]
    has_begun = has_begun or ("fit_counts" in status and status["phase"] != "adapting")
    return "compiling" if status.get("compiling") and not has_begun else str(status["phase"])


def adaptation_figures(adaptation: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each figure, with its words. "{}" marks its place among them."""
    return [
        (str(adaptation["round"]), "round {}"),
        (f"{adaptation['temperature']:.3g}", "temperature {}"),
        (f"{adaptation['calls']:,}", "{} likelihood calls"),
        (f"{adaptation['busy_threads']:,} of {adaptation['threads']:,}", "{} threads busy"),
    ]


def notices(status: Mapping[str, Any]) -> list[tuple[str, str]]:
    """What a user may have to act on before there is a result, each with a heading."""
    found = [("Notice", notice) for notice in status.get("notices", ())]
    if needed := (status.get("adaptation") or {}).get("seconds_needed"):
        advice = f"This budget cannot suffice; about {duration(needed)} would. What is adapted"
        found.append(("Budget", f"{advice} is kept, so resume can go on from it."))
    if status.get("no_evidence") and status["phase"] in ("adapting", "tuning"):
        found.append(("No evidence", status["no_evidence"]))
    reasons = list(status.get("left_out", {}).values())
    found += [("Left out", reason) for reason in reasons[:_MOST_WORKERS]]
    if hidden := len(reasons[_MOST_WORKERS:]):
        found.append(("Left out", f"And {counted(hidden, 'other')}: status() has them all."))
    return found


def progress_line(status: Mapping[str, Any]) -> str:
    """A run's phase and time, how far it has come, and what holds it up."""
    step, time = current_step(status), duration(status["elapsed"])
    if status["budget"] is not None:
        time += f" of {duration(status['budget'])}"
    if step == "compiling":
        clauses = [f"compiling, {time}: the first run of a model can take a minute"]
    elif counts := status.get("fit_counts"):
        clauses = [f"{step}, {time}: {fit_counts(counts)}"]
    elif adaptation := status.get("adaptation"):
        figures = (words.format(figure) for figure, words in adaptation_figures(adaptation))
        clauses = [f"{adaptation['activity']}, {time}: {', '.join(figures)}"]
    else:
        wanted = f" of {status['pairs_wanted']:,}" if status["pairs_wanted"] else ""
        running = f", {status['pairs_running']} running" if status["pairs_running"] else ""
        pairs = pair_counts(status["pairs"]).replace(" pairs", f"{wanted} pairs")
        clauses = [f"{step}, {time}: {pairs}{running}"]
    if status.get("compiling") and step != "compiling":
        clauses.append(f"compiling on {counted(status['compiling'], 'worker')}")
    if status.get("waiting_for"):
        clauses.append(f"waiting for {status['waiting_for']}")
    if addresses := list(status.get("left_out", ())):
        more = f" and {len(addresses) - 1:,} more" if addresses[1:] else ""
        clauses.append(f"left out: {addresses[0]}{more}")
    return printable("; ".join(clauses))


def verdict_line(answer: Mapping[str, Any]) -> Text:
    """The `verdict`, in colour."""
    words, reason = verdict(answer)
    return Text.assemble((words, "bold green" if answer["trusted"] else "bold red"), f": {reason}")


def warning_lines(warnings: list[dict[str, str]]) -> list[RenderableType]:
    """One paragraph for each warning."""
    return [
        Text.assemble((f"Warning [{entry['code']}] ", "bold yellow"), printable(entry["message"]))
        for entry in warnings
    ]


def describe_run(
    status: Mapping[str, Any], store: str | None = None, most: int = MOST_ROWS
) -> RenderableType:
    """A run in progress, from `Run.status`, with at most `most` estimates."""
    parts: list[RenderableType] = [
        Text(f"Run {printable(status['name'])}: {progress_line(status)}")
    ]
    for heading, notice in notices(status):
        parts.append(Text.assemble((f"{heading}: ", "bold yellow"), printable(notice)))
    parts += provisional_table(status, most)
    if status["estimates"]:
        rows = dict(list(status["estimates"].items())[:most])
        parts = [verdict_line(status), *parts, estimates_table(rows, status["doubtful"])]
        if len(status["estimates"]) > most:
            parts.append(Text(f"... only the first {most} statistics are shown."))
        parts.append(Text(NOTE, "dim"))
    if store is not None:
        parts += [*warning_lines(status["warnings"]), Text(f"Store: {printable(store)}")]
    return Group(*parts)


def describe_result(
    state: RunState, estimates: Estimates, store: str, most: int | None = MOST_ROWS
) -> RenderableType:
    """A result, with at most `most` rows."""
    answer = estimates.to_json(most)
    guarantee = "unbiased" if estimates.unbiased else "not guaranteed to be unbiased"
    heading = f"{pair_counts(estimates.pairs)} in {duration(state.elapsed)}; {guarantee}"
    parts: list[RenderableType] = [
        verdict_line(answer),
        Text.assemble((f"Run {printable(state.name)}", "bold"), f": {heading}"),
        *warning_lines(answer["warnings"]),
        *(Text.assemble(("Notice: ", "bold"), printable(words)) for words in estimates.notices),
        *provisional_table(answer, most),
    ]
    if estimates.names:
        parts += ["", estimates_table(answer["estimates"], estimates.doubtful)]
        if (hidden := len(estimates.names) - len(answer["estimates"])) > 0:
            parts.append(Text(f"... and {hidden:,} more: see summary() or summary --all."))
        parts += ["", Text(NOTE, "dim")]
    if math.isfinite(estimates.log_evidence.mean):
        value, error = estimates.log_evidence
        parts.append(Text(f"Log evidence: {rounded(value, error)} (mcse {rounded(error, error)})"))
    elif estimates.no_evidence:
        parts.append(Text(f"No evidence: {printable(estimates.no_evidence)}"))
    parts += [Text(settings_line(state)), Text(f"Store: {printable(store)}")]
    return Group(*parts)


class _WholeTable(NamedTuple):
    """A table; or where its numbers would be cut, a paragraph for each row."""

    headings: tuple[str, ...]
    rows: list[list[str]]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for number, heading in enumerate(self.headings):
            table.add_column(heading, justify="right" if number else "left")
        for row in self.rows:
            table.add_row(*map(Text, row))
        if console.measure(table, options=options.update_width(2**16)).maximum <= options.max_width:
            yield table
            return
        for name, *cells in self.rows:
            yield Text(name, "bold")
            yield from (
                Text(f"  {h}: {cell}") for h, cell in zip(self.headings[1:], cells, strict=True)
            )


def describe_comparison(answer: Mapping[str, Any]) -> RenderableType:
    """The JSON object of `cpm-dask compare`."""
    rows = []
    for name, row in answer["models"].items():
        cells = []
        for column in ("log_evidence", "log_bayes_factor", "bayes_factor", "probability"):
            value, error = row[column], row[f"{column}_mcse"]
            margin = "" if error == 0 else f" ± {rounded(error, error)}"
            cells.append(rounded(value, error) + margin)
        bounds = (rounded(row[f"probability_{side}"], error) for side in ("lower", "upper"))
        rows.append([printable(name), *cells, " to ".join(bounds)])
    return _under_verdict(
        answer, _WholeTable(_COMPARED, rows), f"± is one standard error. {answer['note']}"
    )


def describe_predictions(answer: Mapping[str, Any], most: int | None) -> RenderableType:
    """The JSON object of `cpm-dask predict`, with at most `most` rows."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("line", "mean", "mcse", "credible interval", "predictive interval"):
        table.add_column(heading, justify="right", overflow="fold")
    for line, row in list(answer["predictions"].items())[:most]:
        cells = [rounded(row[column], row["mcse"]) for column in ("mean", "mcse")]
        for kind in ("credible", "predictive"):
            lower, upper = row[f"{kind}_lower"], row[f"{kind}_upper"]
            cells.append(" to ".join(rounded(end, (upper - lower) / 4) for end in (lower, upper)))
        table.add_row(line, *cells)
    hidden = len(answer["predictions"]) - table.row_count
    more = f"... and {hidden:,} more: pass --all or --csv.\n" * (hidden > 0)
    return _under_verdict(answer, table, more + answer["note"])


def _under_verdict(answer: Mapping[str, Any], table: RenderableType, note: str) -> RenderableType:
    words = Text(answer["verdict"], "bold green" if answer["trusted"] else "bold red")
    warnings = warning_lines(answer["warnings"])
    return Group(words, *warnings, "", table, "", Text(printable(note), "dim"))


def plain(renderable: RenderableType) -> str:
    """The text alone."""
    buffer = io.StringIO()
    Console(file=buffer, width=100, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())
