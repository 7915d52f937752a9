"""Prometheus metrics for runs, which Dask serves on its own /metrics."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar

from prometheus_client import REGISTRY
from prometheus_client.core import GaugeMetricFamily

from cpm_dask.analysis.live import LiveRun

Runs = Callable[[], Mapping[str, LiveRun]]
#: For each metric: its help, and the label that it has beside "run".
_FAMILIES = {
    "cpm_pairs": ("Pairs by state: finished, running, cancelled or failed", ["state"]),
    "cpm_phase": ("1 for the phase that the run is in", ["phase"]),
    "cpm_warning": ("1 for each warning that the run has", ["code"]),
    "cpm_lanes": ("Lanes that the run has opened", []),
    "cpm_elapsed_seconds": ("Seconds on the run's clock", []),
    "cpm_budget_left_seconds": ("Seconds that are left of the budget", []),
    "cpm_trusted": ("1 while no warning stands", []),
    "cpm_unbiased": ("1 while the estimate is guaranteed to be unbiased", []),
    "cpm_largest_mcse": ("The largest Monte Carlo standard error of any statistic", []),
    "cpm_log_z_sd": ("The standard deviation of log Z over sweeps", []),
}


def _samples(run: LiveRun) -> Iterator[tuple[str, list[str], float]]:
    state, estimates = run.state, run.estimates
    for ending, count in (estimates.pairs | {"running": len(run.running)}).items():
        yield "cpm_pairs", [ending], count
    yield "cpm_phase", [state.phase], 1
    for warning in estimates.warnings:
        yield "cpm_warning", [warning.code], 1
    yield "cpm_lanes", [], len(state.roster.lanes)
    yield "cpm_elapsed_seconds", [], state.elapsed
    if state.goal.budget is not None:
        yield "cpm_budget_left_seconds", [], max(0.0, state.goal.budget - state.elapsed)
    yield "cpm_trusted", [], estimates.trusted
    yield "cpm_unbiased", [], estimates.unbiased
    yield "cpm_largest_mcse", [], estimates.table[:, 1].max() if estimates.names else math.nan
    yield "cpm_log_z_sd", [], estimates.log_z_spread


class _Exporter:
    """Prometheus has one registry in a process, however many schedulers that holds."""

    sources: ClassVar[list[Runs]] = []

    def collect(self) -> Iterator[GaugeMetricFamily]:
        families = {
            name: GaugeMetricFamily(name, description, labels=["run", *labels])
            for name, (description, labels) in _FAMILIES.items()
        }
        for runs in self.sources:
            for run_name, run in runs().items():
                for name, labels, value in _samples(run):
                    families[name].add_metric([run_name, *labels], float(value))
        yield from families.values()


REGISTRY.register(_Exporter())


class RunMetrics:
    """Exports one collector's runs until it is closed."""

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        _Exporter.sources.append(runs)

    def close(self) -> None:
        """Stop exporting."""
        if self._runs in _Exporter.sources:
            _Exporter.sources.remove(self._runs)
