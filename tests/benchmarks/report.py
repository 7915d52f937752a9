"""Markdown tables that print a row at a time, and peers' figures that are kept between runs."""

import json
import math
from pathlib import Path


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells):
    print("| " + " | ".join(map(shown, cells)) + " |", flush=True)


def shown(cell):
    """A float to three significant digits; nothing for what was not measured."""
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    if math.isnan(cell):
        return ""
    rounded = float(f"{cell:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 1000 else f"{rounded:g}"


def codes(answer):
    return ", ".join(warning["code"] for warning in answer["warnings"]) or "none"


class Saved:
    """Measures what its file does not hold yet. With no file it measures everything."""

    def __init__(self, path=None):
        self._path = path and Path(path)

    def _read(self):
        return json.loads(self._path.read_text()) if self._path and self._path.exists() else {}

    def get(self, key, measure):
        if key in (figures := self._read()):
            return figures[key]
        try:
            value = measure()
        except ModuleNotFoundError as error:  # PyMC and nutpie need Python 3.12.
            print(f"<!-- {key} is left out: {error.name} is not installed -->")
            return None
        if self._path:
            self._path.write_text(json.dumps(self._read() | {key: value}, indent=1))
        return value
