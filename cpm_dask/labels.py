"""The labels along a dimension: as text, and as JSON from which they come back as they were."""

import datetime
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def is_plain_time(label: Any) -> bool:
    """Whether NumPy's datetime64 can hold it."""
    return isinstance(label, np.datetime64 | pd.Timestamp) and pd.Timestamp(label).tz is None


def as_text(label: Any) -> str:
    """As it stands in the name of a row."""
    if is_plain_time(label):
        return str(pd.Timestamp(label).isoformat().removesuffix("T00:00:00"))
    return str(label)


def as_number_or_text(label: Any) -> Any:
    """A plain JSON value."""
    plain = label.item() if isinstance(label, np.integer | np.floating | np.bool_) else label
    is_number = isinstance(plain, int | float) and math.isfinite(plain)
    return plain if is_number and not isinstance(label, np.timedelta64) else as_text(label)


def to_json(label: Any) -> Any:
    """A plain value, or a list of a kind and its parts. A label of any other kind becomes text."""
    if isinstance(label, tuple):
        return ["tuple", *map(to_json, label)]
    if isinstance(label, datetime.datetime | np.datetime64):
        time = pd.Timestamp(label)
        return ["time", time.isoformat(), getattr(time.tzinfo, "key", None)]
    if isinstance(label, datetime.date):
        return ["date", label.isoformat()]
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return ["duration", pd.Timedelta(label).isoformat()]
    if isinstance(label, pd.Period):
        return ["period", label.start_time.isoformat(), label.freqstr]
    if isinstance(label, pd.Interval):
        return ["interval", to_json(label.left), to_json(label.right), label.closed]
    return None if label is None else as_number_or_text(label)


def from_json(value: Any) -> Any:
    """The inverse of `to_json`."""
    match value:
        case ["tuple", *parts]:
            return tuple(map(from_json, parts))
        case ["time", text, zone]:
            return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
        case ["date", text]:
            return datetime.date.fromisoformat(text)
        case ["duration", text]:
            return pd.Timedelta(text)
        case ["period", text, frequency]:
            return pd.Period(text, frequency)
        case ["interval", left, right, closed]:
            return pd.Interval(from_json(left), from_json(right), closed)
    return value


def as_index(labels: Iterable[Any]) -> pd.Index:
    """Of one level, even if they are tuples."""
    return pd.Index(list(labels), tupleize_cols=False)
