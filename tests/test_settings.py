from datetime import timedelta

import numpy as np
import pytest

import cpm_dask as cpm
from cpm_dask.settings import Goal, Settings, parse_duration


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90s", 90), ("90", 90), (1.5, 1.5), ("5 min", 300), ("1h30m", 5400), ("2 Hours", 7200),
     ("500ms", 0.5), (timedelta(days=1), 86400)],
)  # fmt: skip
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    "text", ["", "soon", "-5s", "0s", "5 parsecs", "1.2.3", np.nan, np.inf, True]
)
def test_bad_durations(text):
    with pytest.raises(cpm.InputError, match="not a positive duration"):
        parse_duration(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"burnin": 3}, "Did you mean burn_in"),
        ({"particles": 1}, "at least 2"),
        ({"particles": 10**9}, "limit of 1,000,000"),
        ({"particles": 2.5}, "whole number"),
        ({"seed": -1}, "at least 0"),
        ({"lag": 0}, "at least 1"),
        ({"burn_in": 5, "length": 4}, "must not exceed length"),
        ({"pimh_probability": 1.1}, "between 0 and 1"),
        ({"pimh_probability": np.nan}, "between 0 and 1"),
        ({"adapt_ess": 1}, "strictly between"),
        ({"resampling": "residual"}, "systematic, multinomial"),
        ({"method": "hmc", "particles": 9}, "no meaning"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(cpm.InputError, match=message):
        Settings.parse(options)


def test_numpy_integers_are_whole_and_a_seed_is_drawn():
    assert type(Settings.parse({"particles": np.int32(5)}).particles) is int
    assert Settings.parse({}).seed != Settings.parse({"seed": None}).seed


@pytest.mark.parametrize("ends", [(None, None, None), ("1s", 5, None), (None, 5, 0.1)])
def test_a_run_has_exactly_one_end(ends):
    with pytest.raises(cpm.InputError, match="exactly one"):
        Goal.parse(*ends)


def test_every_public_name_exists():
    for module in (cpm, cpm.models):
        assert all(getattr(module, name) is not None for name in module.__all__)
