"""The fits of one run together: which need attention, their verdict, and their average."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.analysis.estimates import COLUMNS, Estimates, Evidence, rows_to_json, status_of
from cpm_dask.analysis.fits import FitSummary
from cpm_dask.analysis.live import LiveRun
from cpm_dask.analysis.marks import MARKS
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.warnings import FEWEST_PAIRS, RunWarning
from cpm_dask.errors import InputError
from cpm_dask.labels import as_number_or_text, as_text
from cpm_dask.numerics.arrays import Floats

#: In the order in which they are listed.
CONDITIONS = ("failed", "flagged", "waiting", "trusted")
_NAMED = 3
_NO_PAIR = "No pair has finished. Go on with resume."


class EqualMixture(NamedTuple):
    """The estimates for the equal mixture of some posteriors."""

    names: tuple[str, ...]
    table: Floats
    doubtful: dict[str, str]
    warnings: list[RunWarning]
    is_unbiased: bool
    #: The statistics that not every fit has.
    left_out: list[str]


def _condition(summary: FitSummary | None, has_ended: bool) -> str:
    if summary is not None and summary.standing.error:
        return "failed"
    if summary is None or not summary.names:
        return "waiting"
    if not has_ended and summary.counted < summary.standing.wanted:
        return "waiting"
    return "trusted" if summary.answer["trusted"] else "flagged"


@dataclass(frozen=True, eq=False)
class Collection:
    """A summary for each name, or None for a fit that has not begun."""

    state: RunState
    names: Sequence[Hashable]
    summaries: Sequence[FitSummary | None]

    @cached_property
    def conditions(self) -> list[str]:
        """One of `CONDITIONS` for each fit."""
        return [_condition(summary, self.state.has_ended) for summary in self.summaries]

    @cached_property
    def order(self) -> list[int]:
        """Every fit's number, with those that need attention first."""
        return sorted(range(len(self.names)), key=lambda n: CONDITIONS.index(self.conditions[n]))

    @cached_property
    def statistics(self) -> tuple[str, ...]:
        """Those of any fit."""
        tables = dict.fromkeys(summary.names for summary in self.summaries if summary)
        return tuple(dict.fromkeys(name for names in tables for name in names))

    def codes(self, number: int) -> list[str]:
        """Of one fit's warnings."""
        return list(self._reasons(number))

    def doubt(self, number: int, statistic: str) -> str:
        """The codes that bear on one row: the fit's general ones, and the row's own mark."""
        summary, general = self.summaries[number], [c for c in self.codes(number) if c not in MARKS]
        mark = summary.answer["doubtful"].get(statistic, "") if summary else ""
        return " ".join([*general, mark]).strip()

    def rows(self) -> Iterator[tuple[int, tuple[str, ...], Floats]]:
        """In `order`: each fit's number, its statistics and their `COLUMNS`.

        A fit with no estimate has NaN for those that all the others have.
        """
        tables = {summary.names for summary in self.summaries if summary and summary.names}
        shared = set(self.statistics).intersection(*tables)
        common = tuple(name for name in self.statistics if name in shared) or ("",)
        for number in self.order:
            if (summary := self.summaries[number]) and summary.names:
                yield number, summary.names, summary.table[:, :-1]
            else:
                yield number, common, np.full((len(common), len(COLUMNS)), np.nan)

    def to_json(self) -> dict[str, Any]:
        """`Results.to_dict`. The fits are a list, for their names need not be text."""
        status, fits = self.status(), []
        for number, names, table in self.rows():
            summary, reasons = self.summaries[number], self._reasons(number).items()
            fits.append(
                {
                    "name": as_number_or_text(self.names[number]),
                    **(summary.answer if summary else {}),
                }
                | {
                    "trusted": not reasons,
                    "estimates": rows_to_json(names, table) if summary and summary.names else {},
                    "warnings": [RunWarning(*reason)._asdict() for reason in reasons],
                }
            )
        about = ("trusted", "unbiased", "pairs", "fit_counts", "warnings")
        return {key: status[key] for key in about} | {"fits": fits}

    def _reasons(self, number: int) -> dict[str, str]:
        summary, condition = self.summaries[number], self.conditions[number]
        if summary is None or condition == "waiting":
            return {
                "no_estimate": _NO_PAIR if self.state.has_ended else "There is no estimate yet."
            }
        if summary.standing.error:
            return {"fit_failed": summary.standing.error}
        return {warning["code"]: warning["message"] for warning in summary.answer["warnings"]}

    def listed(self, numbers: Sequence[int]) -> str:
        """Such as '"a", "b", "c" and 5 more'."""
        shown = ", ".join(f'"{as_text(self.names[number])}"' for number in numbers[:_NAMED])
        return shown + f" and {len(numbers) - _NAMED:,} more" * (len(numbers) > _NAMED)

    def warnings(self, numbers: Sequence[int]) -> list[RunWarning]:
        """One for each code that any of these fits has, with the first one's message."""
        holders, messages = defaultdict[str, list[int]](list), dict[str, str]()
        for number in numbers:
            for code, message in self._reasons(number).items():
                holders[code].append(number)
                messages.setdefault(code, message)
        return [
            RunWarning(
                code, f"In {self.listed(own)}{'; the first' * (len(own) > 1)}: {messages[code]}"
            )
            for code, own in holders.items()
        ]

    @cached_property
    def estimates(self) -> Estimates:
        """The run's verdict and counts, with no rows."""
        state, found = self.state, [summary for summary in self.summaries if summary]
        warnings = [RunWarning("run_failed", f"The run stopped early. {state.error}")]
        warnings = warnings * bool(state.error) + self.warnings(self.order)
        pairs = sum(summary.answer["pairs"]["finished"] for summary in found)
        return Estimates(
            (), np.empty((0, len(COLUMNS))), Evidence(math.nan, math.nan),
            {"finished": pairs, "cancelled": 0, "failed": 0}, warnings, Counter(), math.nan, {}, {},
            is_corrected=all(summary.answer["unbiased"] for summary in found),
        )  # fmt: skip

    def status(self) -> dict[str, Any]:
        """A run's, with a count of the fits in each condition."""
        counts = Counter(self.conditions)
        fits = {"total": len(self.names)} | {each: counts[each] for each in CONDITIONS}
        return status_of(self.state, self.estimates) | {"pairs_wanted": None, "fit_counts": fits}

    def across(self, statistic: str, numbers: Sequence[int]) -> Floats:
        """The `COLUMNS` of one statistic in these fits; NaN where there is no estimate."""
        table = np.full((len(numbers), len(COLUMNS)), np.nan)
        for row, number in zip(table, numbers, strict=True):
            if (summary := self.summaries[number]) and statistic in summary.names:
                row[:] = summary.table[summary.names.index(statistic), :-1]
        return table

    def average(self, numbers: Sequence[int]) -> EqualMixture:
        """The fits' errors are independent, so their variances add, whatever each is from."""
        from scipy.special import stdtrit

        if lacking := [n for n in numbers if self.conditions[n] in ("failed", "waiting")]:
            raise InputError(
                f"There is no estimate for {self.listed(lacking)}, and an average without one can "
                "be biased. Use resume, or give average the names of the fits that you want."
            )
        fits = [summary for number in numbers if (summary := self.summaries[number])]
        tables = list(dict.fromkeys(fit.names for fit in fits))
        shared = set(tables[0]).intersection(*tables)
        if not (names := tuple(name for name in tables[0] if name in shared)):
            raise InputError("No statistic is in every fit, so there is nothing to average.")
        places = {own: {name: row for row, name in enumerate(own)} for own in tables}
        rows = {own: [places[own][name] for name in names] for own in tables}
        stack = np.array([fit.table[rows[fit.names]] for fit in fits])
        means, errors, lower, _, _, variances = stack.transpose(2, 0, 1)
        count, pairs = len(fits), np.array([[fit.answer["pairs"]["finished"]] for fit in fits])
        mean = means.mean(axis=0)
        with np.errstate(all="ignore"):
            # One pair has no error of its own. Its distance from the other fits is an upper bound.
            squares = np.where(pairs > 1, errors**2, (means - mean) ** 2 * count / (count - 1))
            mcse = np.sqrt(squares.sum(axis=0)) / count
            freedom = np.maximum(pairs - 1, 1)
            welch = squares.sum(axis=0) ** 2 / (squares**2 / freedom).sum(axis=0)
            margin = mcse * stdtrit(np.where(mcse > 0, welch, 1), 0.975)
            sd = np.sqrt((variances + (means - mean) ** 2).mean(axis=0))
        margin[(np.isnan(lower) & (pairs > 1)).any(axis=0)] = np.nan
        doubtful = {n: c for fit in fits for n, c in fit.answer["doubtful"].items() if n in shared}
        is_ample = freedom.sum() + 1 >= FEWEST_PAIRS
        return EqualMixture(
            names, np.column_stack([mean, mcse, mean - margin, mean + margin, sd]), doubtful,
            [w for w in self.warnings(numbers) if not (is_ample and w.code == "few_pairs")],
            all(fit.answer["unbiased"] for fit in fits),
            list(dict.fromkeys(name for own in tables for name in own if name not in shared)),
        )  # fmt: skip


@dataclass
class LiveFits(LiveRun):
    """A run of many fits, as the collector publishes it."""

    collection: Collection = field(kw_only=True)

    def show(self, collection: Collection) -> None:
        """Replace the fits."""
        self.collection, self.estimates = collection, collection.estimates

    def status(self, most: int | None = None) -> dict[str, Any]:
        return self.collection.status() | self.activity._asdict()
