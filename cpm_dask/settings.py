"""What the user asks for (`Settings`), and when the run is to end (`Goal`)."""

import difflib
import math
import numbers
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any, TypedDict

from cpm_dask.errors import InputError

METHODS = ("particle", "two-scale", "hmc", "custom")
REFERENCES = ("prior", "fitted")
RESAMPLING = ("systematic", "multinomial")
MAX_PARTICLES = 1_000_000
MAX_STEPS = 10_000_000
MAX_PAIRS = 2**22
DRAWS_MB = 200

_WHOLE_RANGES = {
    "seed": (0, 2**128),
    "particles": (2, MAX_PARTICLES),
    "burn_in": (0, MAX_STEPS),
    "length": (0, MAX_STEPS),
    "lag": (1, MAX_STEPS),
    "adapt_particles": (8, MAX_PARTICLES),
    "final_moves": (0, MAX_STEPS),
    "max_steps": (1, MAX_STEPS),
    "draws_mb": (0, 100_000),
}
# For each share: whether 0 and 1 themselves are allowed.
_SHARES = {
    "pimh_probability": True,
    "resample_threshold": True,
    "adapt_ess": False,
    "adapt_correlation": False,
}


class Options(TypedDict, total=False):
    """The keywords of `Settings`, for type checkers."""

    seed: int | None
    method: str | None
    reference: str | None
    particles: int | None
    pimh_probability: float | None
    burn_in: int | None
    length: int | None
    lag: int | None
    resampling: str | None
    resample_threshold: float | None
    final_moves: int | None
    max_steps: int | None
    adapt_particles: int | None
    adapt_ess: float | None
    adapt_correlation: float | None
    draws_mb: int | None
    var_names: str | Iterable[str] | None


@dataclass(frozen=True)
class Settings:
    """The user's settings. What is None is tuned."""

    seed: int
    method: str = "particle"
    reference: str | None = None
    particles: int | None = None  # N
    pimh_probability: float = 1.0  # ρ
    burn_in: int | None = None  # k
    length: int | None = None  # l
    lag: int | None = None  # L
    resampling: str = "systematic"
    resample_threshold: float = 0.5  # γ
    final_moves: int | None = None
    max_steps: int | None = None
    adapt_particles: int | None = None  # N₀
    adapt_ess: float | None = None  # γ₀
    adapt_correlation: float | None = None  # ζ₀
    #: The most megabytes that the pairs' thinned particles take in the store.
    draws_mb: int = DRAWS_MB
    #: The variables or elements to estimate; or, each after a "~", those to leave out.
    var_names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.var_names is not None:  # JSON has a list.
            object.__setattr__(self, "var_names", tuple(self.var_names))

    @classmethod
    def parse(cls, options: Options) -> "Settings":
        """Check the user's keywords, and draw a seed if there is none."""
        known = [field.name for field in fields(cls)]
        given: dict[str, Any] = {"seed": secrets.randbits(52)}
        for name, value in options.items():
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"Did you mean {close[0]}?" if close else f"They are {', '.join(known)}."
                raise InputError(f"There is no setting {name}. {hint}")
            if value is not None:
                given[name] = _checked(name, value)
        settings = cls(**given)
        settings._check_together()
        return settings

    @property
    def leaves_sampler_open(self) -> bool:
        """Whether no part of the paper's sampler or estimator is set."""
        sizes = (self.particles, self.burn_in, self.length, self.lag, self.final_moves)
        aims = (self.adapt_particles, self.adapt_ess, self.adapt_correlation)
        return self.pimh_probability == 1 and all(value is None for value in (*sizes, *aims))

    def _check_together(self) -> None:
        for small, large in [
            ("burn_in", "length"),
            ("burn_in", "max_steps"),
            ("length", "max_steps"),
            ("lag", "max_steps"),
        ]:
            low, high = getattr(self, small), getattr(self, large)
            if low is not None and high is not None and low > high:
                raise InputError(f"{small} ({low}) must not exceed {large} ({high}).")
        if self.method != "particle":
            if self.reference == "fitted":
                raise InputError(
                    f'reference "fitted" has no meaning for method "{self.method}", which runs no '
                    "sweeps. Leave it out."
                )
            plain = Settings(self.seed)
            for name in ("particles", "pimh_probability", "final_moves"):
                if getattr(self, name) != getattr(plain, name):
                    raise InputError(
                        f'{name} has no meaning for method "{self.method}", which runs one '
                        "state in each chain. Leave it out."
                    )


@dataclass(frozen=True)
class Goal:
    """When a run ends: after `budget` seconds, `pairs` pairs, or enough pairs for a precision."""

    budget: float | None = None
    pairs: int | None = None
    #: A precision is one of these two: a standard error, or effective draws, in every row.
    target_mcse: float | None = None
    ess: float | None = None

    @classmethod
    def parse(
        cls, budget: object = None, pairs: object = None, mcse: object = None, ess: object = None
    ) -> "Goal":
        """Check that exactly one end is given."""
        if sum(value is not None for value in (budget, pairs, mcse, ess)) != 1:
            raise InputError(
                'Say when to stop with exactly one of budget (such as "60s"), pairs (such as '
                "200), ess (such as 4000) and target_mcse (such as 0.01)."
            )
        if budget is not None:
            return cls(budget=parse_duration(budget))
        if pairs is not None:
            return cls(pairs=whole_number("pairs", pairs, 1, MAX_PAIRS))
        if ess is not None:
            return cls(ess=_positive("ess", ess))
        return cls(target_mcse=_positive("target_mcse", mcse))

    @property
    def is_precision(self) -> bool:
        """Whether the pilot must fix the count of pairs."""
        return self.target_mcse is not None or self.ess is not None


_UNITS = {
    name: seconds
    for seconds, names in [
        (1e-3, "ms"),
        (1.0, "s sec secs second seconds"),
        (60.0, "m min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "d day days"),
    ]
    for name in names.split()
}
_PART = re.compile(r"(\d+\.?\d*|\.\d+)\s*([a-z]+)\s*")


def parse_duration(value: object) -> float:
    """Seconds, from a number, a timedelta, or text such as "90s", "5 min" or "1h30m"."""
    seconds = math.nan
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        seconds = float(value)
    elif isinstance(value, str):
        text = value.strip().lower()
        text += "s" if re.fullmatch(r"[\d.]+", text) else ""
        if not _PART.sub("", text):
            seconds = sum(float(n) * _UNITS.get(unit, math.nan) for n, unit in _PART.findall(text))
    if not 0 < seconds < math.inf:
        raise InputError(
            f'The budget {value!r} is not a positive duration. Write it like "90s", "5min" or "2h".'
        )
    return seconds


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """`value` as an int, or an error that gives its range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    if int(value) > most:
        raise InputError(f"{name} is {int(value):,}, past the limit of {most:,}.")
    return int(value)


def real_number(name: str, value: object) -> float:
    """`value` as a float, or an error."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}.")
    return float(value)


def true_or_false(name: str, value: object) -> bool:
    """`value`, or an error: the text "False" would count as true."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return value


def _positive(name: str, value: object) -> float:
    if not 0 < (number := real_number(name, value)) < math.inf:
        raise InputError(f"{name} must be positive and finite, not {value!r}.")
    return number


def one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    """`value` if it is among the choices, or an error that lists them."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")
    return value


def _checked(name: str, value: object) -> object:
    if name == "var_names":
        names = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else (*value,)
        if not names or not all(isinstance(each, str) for each in names):
            raise InputError(f'var_names must be names, like ["mu", "tau"], not {value!r}.')
        return names
    if name in _WHOLE_RANGES:
        return whole_number(name, value, *_WHOLE_RANGES[name])
    if name in _SHARES:
        share, closed = real_number(name, value), _SHARES[name]
        if not (0 <= share <= 1 if closed else 0 < share < 1):
            between = "between 0 and 1" if closed else "strictly between 0 and 1"
            raise InputError(f"{name} must lie {between}, not {value}.")
        return share
    return one_of(name, value, {"method": METHODS, "reference": REFERENCES}.get(name, RESAMPLING))
