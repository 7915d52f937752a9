"""Ordinary small posteriors, with no settings and a budget, against their known answers."""

import argparse

import numpy as np

import cpm_dask as cpm
from tests import problems

PROBLEMS = ("eight_schools", "regression", "logistic", "unknown_noise")


def report(label, model, truth, budget, truth_errors=0.0):
    result = cpm.estimate(
        model, budget=budget, seed=1, dashboard_address="127.0.0.1:0", progress=False
    )
    table, pairs = result.summary().loc[list(truth)], result.pairs()
    z = (table["mean"] - list(truth.values())) / np.hypot(table["mcse"], truth_errors)
    chosen = ", ".join(f"{name} {result.settings[name]}" for name in ("particles", "length"))
    print(
        f"{label}: {len(table)} means, largest |z| {z.abs().max():.1f}, largest mcse / sd "
        f"{(table['mcse'] / table['sd']).max():.2g}, {len(pairs)} pairs from "
        f"{pairs['started'].min():.0f} s on, {chosen}, {[w.code for w in result.warnings]}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", default="60s")
    parser.add_argument("--only", choices=PROBLEMS, nargs="+", default=PROBLEMS)
    arguments = parser.parse_args()
    for name in arguments.only:
        report(name, *getattr(problems, name)(), arguments.budget)
