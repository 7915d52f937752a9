"""The entry points that put a run on a cluster."""

import os
import pickle
import warnings
from collections.abc import Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Unpack

from distributed import Client

from cpm_dask.errors import InputError, TrustWarning
from cpm_dask.service.client.connection import Connection
from cpm_dask.service.client.fits import pack_fits
from cpm_dask.service.client.local_cluster import local_workers, start_cluster, stop_cluster
from cpm_dask.service.client.run import Run
from cpm_dask.service.fingerprint import fingerprint
from cpm_dask.service.messages import Limits, NewRun, Request, unknown_run
from cpm_dask.service.pickling import pack
from cpm_dask.settings import Goal, Options, Settings
from cpm_dask.store.format import read_identity
from cpm_dask.store.location import Location
from cpm_dask.store.run_writer import refuse_occupied
from cpm_dask.target import Target, choose_method, require_settings_fit, require_target

if TYPE_CHECKING:
    from cpm_dask.result import Result

Duration = str | float | timedelta
StorePath = str | os.PathLike[str]


def submit(
    model: Target | Mapping[Any, Target],
    *,
    budget: Duration | None = None,
    pairs: int | None = None,
    ess: float | None = None,
    target_mcse: float | None = None,
    store: StorePath | None = None,
    storage_options: Mapping[str, Any] | None = None,
    name: str | None = None,
    client: Client | None = None,
    workers: int | None = None,
    dashboard_address: str | None = None,
    **settings: Unpack[Options],
) -> Run:
    """Start a run, and return at once. Give one of `budget`, `pairs`, `ess` and `target_mcse`.

    Args:
        model: A `Model`, or one of `cpm_dask.models`; or a mapping of names to those, which gives
            `Results`. A budget is then for all of them, and any other goal for each.
        budget: Wall-clock time from submission: seconds, a timedelta, or text such as "90s".
        pairs: A fixed number of coupled pairs. With it, the seed fixes the result to the bit.
        ess: The effective draws to reach in every row. A pilot fixes the pairs.
        target_mcse: The standard error to reach in every row, likewise.
        store: A new path or fsspec URL that the whole cluster sees. Default: a temporary folder.
        storage_options: Options for fsspec. They are never stored, logged or shown.
        name: The name for `attach` and the dashboard. Default: made up.
        client: A Dask client, which is left open. Default: the current one if there is any, or
            else a cluster on this machine that lasts until the result is taken.
        workers: The size of that local cluster. Default: the number of cores.
        dashboard_address: Its dashboard's HOST:PORT. Default: 127.0.0.1:8787, or any free port.
        **settings: `seed`, `var_names`, `particles` and the others. What is not given is tuned.
    """
    Settings.parse(settings)  # A mistake in them is found before the model is tried.
    goal = Goal.parse(budget, pairs, target_mcse, ess)
    if name is not None and not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise InputError(f"name must be a line of text, not {name!r}.")
    location = None if store is None else Location(store, storage_options)
    if location is not None and location.is_local and client is None:
        refuse_occupied(location)
    seconds = goal.budget and goal.budget * _cores(client, workers, dashboard_address)
    if isinstance(model, Mapping):
        new = pack_fits(model, name, settings, seconds)
    else:
        new = _pack_one(model, name, settings, seconds)
    return _start(location, goal, new, client, workers, dashboard_address)


def _pack_one(model: Target, name: str | None, settings: Options, seconds: float | None) -> NewRun:
    target = require_target(model)
    given, reason = choose_method(target, settings, seconds)
    require_settings_fit(target, given)
    description = target.describe() | ({"no_evidence": reason} if reason else {})
    expected = fingerprint(target)  # Of the user's own object, which pickling has yet to touch.
    return NewRun(name, pickle.dumps((pack(target), expected)), description, given)


def estimate(
    model: Target | Mapping[Any, Target],
    *,
    budget: Duration | None = None,
    pairs: int | None = None,
    ess: float | None = None,
    target_mcse: float | None = None,
    store: StorePath | None = None,
    storage_options: Mapping[str, Any] | None = None,
    name: str | None = None,
    client: Client | None = None,
    workers: int | None = None,
    dashboard_address: str | None = None,
    progress: bool = True,
    **settings: Unpack[Options],
) -> "Result | Any":
    """`submit` a run, show its progress, and wait for its result.

    An interrupt stops the run and returns what has finished. Each of the result's warnings is also
    issued as a `TrustWarning`.
    """
    run = submit(
        model, budget=budget, pairs=pairs, ess=ess, target_mcse=target_mcse,
        store=store, storage_options=storage_options, name=name,
        client=client, workers=workers, dashboard_address=dashboard_address, **settings,
    )  # fmt: skip
    return _warn(follow(run, progress=progress)[0])


def resume(
    store: StorePath,
    *,
    budget: Duration | None = None,
    pairs: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Client | None = None,
    workers: int | None = None,
    dashboard_address: str | None = None,
    progress: bool = True,
) -> "Result | Any":
    """Go on with the run in a store, with its stored spec, and wait as `estimate` does.

    `pairs` is the number in all, and `budget` is further time. With neither, the run meets its own
    goal, and finishes any pair whose absence breaks the guarantee. This unpickles the stored
    model, so resume only a store that you trust.
    """
    run = resubmit(
        Location(store, storage_options), budget, pairs, client, workers, dashboard_address
    )
    return _warn(follow(run, progress=progress)[0])


def attach(client: Client, name: str) -> Run:
    """Find a run by its name, from any process that can reach its scheduler."""
    connection = Connection(client)
    if not connection.has_collector:
        raise unknown_run(name, [])
    connection.require_same_software()
    return Run(connection, name)


def resubmit(
    location: Location,
    budget: Duration | None,
    pairs: int | None,
    client: Client | None,
    workers: int | None,
    dashboard_address: str | None,
) -> Run:
    """Start `resume`'s run."""
    goal = None if budget is None and pairs is None else Goal.parse(budget, pairs)
    if location.is_local and client is None:
        read_identity(location)
    return _start(location, goal, None, client, workers, dashboard_address)


def follow(run: Run, *, progress: bool) -> tuple["Result", bool]:
    """Wait for a run's result, and say whether an interrupt cut it short."""
    try:
        return run.result(progress=progress), False
    except KeyboardInterrupt:
        run.cancel()
        return run.result(), True


def _warn(result: "Result") -> "Result":
    for code, message in result.warnings:
        warnings.warn(f"[{code}] {message}", TrustWarning, stacklevel=3)
    return result


def _current_client() -> Client | None:
    try:
        client: Client = Client.current()
    except ValueError:
        return None
    return client


def _cores(client: Client | None, workers: int | None, dashboard_address: str | None) -> int:
    """The threads that a run can count on just now. A cluster with none may yet grow."""
    if client is None and workers is None and dashboard_address is None:
        client = _current_client()
    if client is not None:
        return max(sum(Connection(client).client.nthreads().values()), 1)
    return local_workers(workers)


def _start(
    location: Location | None,
    goal: Goal | None,
    new: NewRun | None,
    client: Client | None,
    workers: int | None,
    dashboard_address: str | None,
) -> Run:
    asks_for_local = workers is not None or dashboard_address is not None
    if client is not None and asks_for_local:
        raise InputError(
            "workers and dashboard_address are for a cluster on this machine. Leave them out, or "
            "leave out the client (--scheduler)."
        )
    if client is None and not asks_for_local:
        client = _current_client()
    limits = Limits.from_config()
    is_embedded = client is None
    connection = Connection(start_cluster(workers, dashboard_address) if client is None else client)
    try:
        if not is_embedded:
            connection.require_same_software()
        connection.install()
        from cpm_dask.service.worker.tasks import perform  # Slow, and `attach` has no use for it.

        request = Request(location, goal, limits, new, is_embedded, pickle.dumps(perform))
        name = connection.call("start", request)
        return Run(connection, name, location, owns_cluster=is_embedded)
    except BaseException:
        if is_embedded:
            stop_cluster(connection.client)
        raise
