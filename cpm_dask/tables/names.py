"""Column names: finding the one that a user means, and showing them safely in messages."""

import json
from collections.abc import Sequence

from cpm_dask.errors import InputError

_LONGEST_QUOTE = 60
_LONGEST_LIST = 30


def find_column(names: Sequence[str], wanted: str) -> int:
    """The position of the column with this name, or of the only one that differs in case."""
    if wanted in names:
        return names.index(wanted)
    folded = wanted.strip().casefold()
    fits = [position for position, name in enumerate(names) if name.strip().casefold() == folded]
    if len(fits) == 1:
        return fits[0]
    if fits:
        choices = listing([names[position] for position in fits])
        raise InputError(f"{quote(wanted)} fits the columns {choices}. Give the exact name.")
    raise InputError(f"There is no column {quote(wanted)}. The columns are {listing(names)}.")


def quote(text: str) -> str:
    """A user's text for a message: in quotes, short, and with nothing that a terminal obeys."""
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "…"
    return '"' + "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text) + '"'


def listing(names: Sequence[str]) -> str:
    """Quoted names for a message, cut short if there are very many."""
    shown = ", ".join(map(quote, names[:_LONGEST_LIST]))
    hidden = len(names) - _LONGEST_LIST
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown
