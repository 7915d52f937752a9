"""`Result`: the answer of a run, with its diagnostics."""

import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any

import pandas as pd

from cpm_dask.analysis import comparison
from cpm_dask.analysis.draws import Draws, ordinary_draws
from cpm_dask.analysis.estimates import INTERVAL_NOTE, SUMMARY, Evidence, with_ess
from cpm_dask.analysis.finished_run import FinishedRun, PairSource
from cpm_dask.analysis.graph import GraphEstimate
from cpm_dask.analysis.stored_points import StoredPoints
from cpm_dask.analysis.warnings import RunWarning, verdict_of
from cpm_dask.errors import InputError, TrustWarning
from cpm_dask.store.location import Location
from cpm_dask.store.reader import StoreReader
from cpm_dask.views import export, text
from cpm_dask.views.frames import NotedFrame

if TYPE_CHECKING:
    import xarray as xr
    from bokeh.models import LayoutDOM
    from rich.console import RenderableType


def _model_may_come_first(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(self: "Result", /, *args: Any, **kwargs: Any) -> Any:
        if args and not isinstance(args[0], numbers.Number | str | None):
            return method(self, *args[1:], model=args[0], **kwargs)
        return method(self, *args, **kwargs)

    return call


class Result:
    """Estimates with their errors. `estimate`, `resume`, `load` and `Run.result` return one.

    Draws, histograms and traces are read from the store when they are asked for.
    """

    def __init__(self, source: PairSource, store: str) -> None:
        self._run = FinishedRun(source)
        self._state, self._estimates = self._run.state, self._run.estimates
        #: The store's path or URL, without credentials.
        self.store = store

    @property
    def name(self) -> str:
        """The run's name."""
        return self._state.name

    @property
    def trusted(self) -> bool:
        """The verdict: False if any of `warnings` stands."""
        return self._estimates.trusted

    @property
    def doubtful(self) -> dict[str, str]:
        """The statistics whose own rows are marked, each with the code of its mark."""
        return dict(self._estimates.doubtful)

    @property
    def unbiased(self) -> bool:
        """Whether the guarantee holds. If it does not, `warnings` says why."""
        return self._estimates.unbiased

    @property
    def warnings(self) -> list[RunWarning]:
        """Reasons for doubt, each with a stable `code` and a `message`."""
        return list(self._estimates.warnings)

    @property
    def log_evidence(self) -> Evidence:
        """The `mean` and `mcse` of the log marginal likelihood; NaN where there is none."""
        return self._estimates.log_evidence

    @property
    def no_evidence(self) -> str | None:
        """Why the model has no marginal likelihood, as with a flat prior; else None."""
        return self._estimates.no_evidence

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting as it was used, given or tuned, with the seed."""
        return self._state.settings

    @property
    def graph(self) -> GraphEstimate:
        """For a `GaussianGraph`: edge probabilities, the precision and the median graph."""
        return self._run.graph()

    def summary(self) -> pd.DataFrame:
        """A row for each statistic: mean, mcse, ci_lower, ci_upper, sd and ess.

        The interval bounds the Monte Carlo error of the posterior mean, at 95%. For the range of
        the parameter itself, see `credible_intervals`.
        """
        table = self._run.summary(self._estimates.table)
        note = " ".join([INTERVAL_NOTE, *self._estimates.notices])
        return self._noted(table, note=note, doubtful=self.doubtful)

    def _noted(self, table: pd.DataFrame, **attrs: Any) -> pd.DataFrame:
        noted, verdict = NotedFrame(table), ": ".join(text.verdict(self._estimates.to_json(0)))
        noted.attrs = {**table.attrs, "trusted": self.trusted, "verdict": verdict, **attrs}
        return noted

    def credible_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Central posterior intervals and medians, from the histograms: consistent, not unbiased.

        `attrs["approximate"]` names the statistics whose histogram is missing or ends too soon.
        """
        return self._noted(self._run.credible_intervals(level))

    def histogram(self, statistic: str) -> pd.DataFrame:
        """A marginal: each cell's edges, and its unbiased probability and density with errors."""
        return self._run.histogram(statistic)

    def expect(
        self, functions: Mapping[str, Callable[..., Any]], *, seed: int = 0, vectorized: bool = True
    ) -> pd.DataFrame:
        """Unbiased posterior means of new functions, from the store, in rows like `summary`'s.

        Args:
            functions: By name. Each takes a dict of the parameters and statistics, with n draws on
                the first axis, and returns an array of shape (n, ...). A random one takes a NumPy
                generator as its second argument.
            seed: Fixes those generators, together with the run's seed.
            vectorized: False if the functions take one draw at a time.
        """
        from cpm_dask.analysis.expectations import expectations

        points = StoredPoints(self._run)
        found = expectations(points, functions, seed, vectorized)
        # The marks of the run's own rows stand too: these functions rest on the same draws.
        doubts = [*self.warnings, *found.warnings]
        note = INTERVAL_NOTE
        if len(points.shares) < self._run.counted:
            note += f" {len(points.shares):,} of the {self._run.counted:,} pairs have draws."
        index = pd.Index(found.names, name="statistic")
        table = pd.DataFrame(with_ess(found.table), index, list(SUMMARY))
        return judged(table, doubts, note=note, doubtful=found.doubtful)

    def draws(self, n: int | None = None, *, seed: int = 0) -> "xr.Dataset":
        """Equally weighted draws of each parameter and statistic: consistent, not unbiased.

        By default there are 4,000, or fewer if the store has too few distinct ones. Related draws
        lie side by side, so the first hundred are no sample of the rest: ask for a hundred.
        """
        from cpm_dask.analysis.dataset import draws_dataset

        return draws_dataset(*self._draws(n, seed))

    @_model_may_come_first
    def to_arviz(self, n: int | None = None, *, model: Any = None, seed: int = 0) -> Any:
        """`draws` as the posterior group of a DataTree, or for ArviZ 0.x of an InferenceData.

        `to_arviz(model)`, with the run's imported model, also has the pointwise log-likelihood, and
        the observed and constant data.
        """
        from cpm_dask.analysis.dataset import draws_dataset
        from cpm_dask.inference_data import inference_data

        if model is not None and not hasattr(model, "arviz_groups"):
            raise InputError(
                "to_arviz takes the model that from_pymc, from_bambi, from_numpyro or from_stan "
                f"returned, not {type(model).__name__}."
            )
        posterior = draws_dataset(*self._draws(n, seed, depth=5), in_chains=True)
        groups = {"posterior": posterior}
        if model is not None:
            groups = model.arviz_groups(posterior, self._state.model)
        for group in groups.values():
            group.attrs |= {key: posterior.attrs[key] for key in ("trusted", "verdict", "warnings")}
        return inference_data(groups)

    def _draws(self, n: int | None, seed: int, depth: int = 4) -> tuple[StoredPoints, Draws]:
        points = StoredPoints(self._run)
        draws = ordinary_draws(points, n, seed)
        _warn([*self.warnings, *draws.warnings], depth)
        return points, draws

    def predict(self, table: Any, *, level: float = 0.95) -> pd.DataFrame:
        """For a `Horseshoe`: the response of each new row, with central intervals at `level`.

        `mean` is unbiased. The credible bounds are for the mean response, and the predictive bounds
        for a new observation. `table` has the fit's predictors: by name, or without names in order.
        """
        from cpm_dask.analysis.predictions import predict

        found, own = predict(self._run, table, level)
        note = (
            f"The {100 * level:g}% credible interval is for the mean response, and the predictive "
            "one for a new observation. They are consistent, not unbiased."
        )
        return judged(found, [*self.warnings, *own], note=note)

    def pairs(self) -> pd.DataFrame:
        """A row for each finished pair: its lane, meeting time, cost and sweeps."""
        return self._run.pairs.copy()

    def meeting_times(self) -> pd.Series:
        """τ of each finished pair."""
        return self._run.pairs["meeting_time"].copy()

    def total_variation_bound(self) -> pd.Series:
        """By step, an estimated upper bound on the chain's distance from the posterior."""
        return self._run.total_variation_bound()

    def autocorrelation_time(self, max_pairs: int | None = 1000) -> pd.Series:
        """Each statistic's integrated autocorrelation time, in outer steps after the burn-in."""
        return self._run.autocorrelation_time(max_pairs)

    def reestimate(self, *, burn_in: int | None = None, length: int | None = None) -> pd.DataFrame:
        """The summary for another k, and an l up to the run's own.

        Choosing them by looking at these same pairs forfeits the guarantee.
        """
        table = self._run.reestimate(self._run.window(burn_in, length))
        return self._noted(table, note=INTERVAL_NOTE)

    def variance_time(self, statistic: str, max_pairs: int | None = 1000) -> pd.DataFrame:
        """A pair's variance, seconds and their product, over a grid of burn-ins and lengths."""
        return self._run.variance_time(statistic, max_pairs)

    def pair_estimates(
        self, *, burn_in: int | None = None, length: int | None = None
    ) -> pd.DataFrame:
        """Each pair's own estimates. After a budget, their plain mean is biased: use `summary`."""
        return self._run.pair_estimates(self._run.window(burn_in, length))

    def convergence(self, statistic: str) -> pd.DataFrame:
        """The running estimate and its interval, against the run's clock."""
        return self._run.convergence(statistic)

    def trace(self, pair: int) -> "xr.Dataset":
        """`log_z` and the statistics' `value` F, of both chains of one pair at every step."""
        import xarray as xr

        if pair not in self._run.pairs.index:
            raise InputError(f"Pair {pair} is not among the finished ones.")
        trace = self._run.source.trace(pair, int(self._run.pairs.at[pair, "steps"]))
        return xr.Dataset(
            {
                "log_z": (("step", "chain"), trace[:, :, 0]),
                "value": (("step", "chain", "statistic"), trace[:, :, 1:]),
            },
            {"chain": ["leading", "lagging"], "statistic": list(self._estimates.names)},
        )

    def to_dict(self) -> dict[str, Any]:
        """The JSON object: the verdict, the estimates, the log evidence, and their diagnostics."""
        return self._estimates.to_json()

    def to_xarray(self) -> "xr.Dataset":
        """The summary by statistic, and each pair's estimates, meeting time and cost."""
        from cpm_dask.analysis.dataset import to_dataset

        return to_dataset(self._run)

    def plot(self, kind: str = "estimates", statistic: str | None = None) -> "LayoutDOM":
        """A Bokeh figure, which shows itself as the value of a notebook cell.

        Args:
            kind: "estimates", "histogram", "convergence" or "variance_time", which take a
                statistic; "pair_plot", "meeting_times", "total_variation", "lanes" or
                "temperatures"; and for a `GaussianGraph`, "edges" or "graph".
            statistic: A row of `summary`; by default the first. "estimates" and "pair_plot" also
                take the name of an array, such as "beta", and by default choose from all.
        """
        from cpm_dask.views import plots

        plot: LayoutDOM = plots.self_displaying(plots.draw(self._run, kind, statistic))
        return plot

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that works offline: estimates, plots, diagnostics and settings."""
        from cpm_dask.views.report import report_bytes

        export.write(path, lambda: report_bytes(self._run), self.store)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the summary. A name that a spreadsheet would run as a formula gets a leading '."""
        export.write(path, lambda: export.csv_bytes(self._run), self.store)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray` as a netCDF file."""
        export.write(path, lambda: export.netcdf_bytes(self._run), self.store)

    def _as_text(self, *, every_row: bool = False) -> "RenderableType":
        most = None if every_row else text.MOST_ROWS
        return text.describe_result(self._state, self._estimates, self.store, most)

    def __repr__(self) -> str:
        return text.plain(self._as_text())

    def _repr_html_(self) -> str:
        from cpm_dask.views import markup

        return markup.describe_result(self._state, self._estimates, self.store)


def judged(table: pd.DataFrame, doubts: list[RunWarning], **attrs: Any) -> pd.DataFrame:
    """The table under its verdict. Each doubt is also issued as a warning."""
    noted = NotedFrame(table)
    noted.attrs = {
        "trusted": not doubts,
        "verdict": verdict_of(doubts),
        "warnings": doubts,
        **attrs,
    }
    _warn(doubts)
    return noted


def _warn(doubts: list[RunWarning], depth: int = 4) -> None:
    for code, message in doubts:
        warnings.warn(f"[{code}] {message}", TrustWarning, stacklevel=depth)


def compare(
    results: Mapping[str, Result | str | os.PathLike[str]],
    *,
    prior: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Log evidences, Bayes factors and posterior model probabilities, with Monte Carlo errors.

    There is a row for each model, the most probable first, and Bayes factors are against that one.
    Evidences that are known not to be comparable are refused.

    Args:
        results: By name, each a `Result` or the path of a store.
        prior: By name, in proportion to the models' prior probabilities. Default: all alike.
    """
    if not isinstance(results, Mapping) or not all(isinstance(name, str) for name in results):
        raise InputError('Give a name to each result, like {"small": first, "large": second}.')
    runs = {name: _one_result(name, each)._run for name, each in results.items()}
    table = comparison.compare_runs(runs, prior)
    doubts = [
        RunWarning(code, f'In "{name}": {message}')
        for name, run in runs.items()
        for code, message in run.estimates.warnings
    ]
    note = (
        f'Bayes factors are against "{table.index[0]}". The errors and the 95% bounds are those of '
        "the computation."
    )
    if not comparison.are_known_to_share_data(runs):
        note += (
            " Not every store says what its data are: each likelihood must be of the same data, "
            "with all its constants."
        )
    doubtful = {
        name: " ".join(code for code, _ in run.estimates.warnings)
        for name, run in runs.items()
        if run.estimates.warnings
    }
    return judged(table, doubts, note=note, doubtful=doubtful)


def _one_result(name: str, given: Result | str | os.PathLike[str]) -> Result:
    if isinstance(given, Result):
        return given
    if isinstance(given, Mapping) or (reader := StoreReader(Location(given))).state.has_fits:
        raise InputError(
            f'"{name}" is a run of many fits. Compare single ones, as in results[name].'
        )
    return Result(reader, str(reader.location))
