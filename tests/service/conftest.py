import pytest

import cpm_dask as cpm
from tests.processes import StockCluster
from tests.service.gated import PAIRS, SETTINGS, Gated, bits


@pytest.fixture
def model(tmp_path):
    return Gated(tmp_path / "gates")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def submit(client, model, store):
    """Submits the usual run, or a variation, and leaves none behind on the shared cluster."""
    runs = []

    def submit(**changes):
        goal = {} if {"budget", "target_mcse"} & set(changes) else {"pairs": PAIRS}
        usual = {"model": model, "client": client, "store": store} | goal | SETTINGS
        runs.append(cpm.submit(**usual | changes))
        return runs[-1]

    yield submit
    for run in runs:
        run.cancel()


@pytest.fixture(scope="session")
def calm_result(client, tmp_path_factory):
    """The usual run on two workers, with no fault."""
    folder = tmp_path_factory.mktemp("calm")
    model, store = Gated(folder / "gates"), folder / "run.zarr"
    return cpm.submit(model, pairs=PAIRS, client=client, store=store, **SETTINGS).result()


@pytest.fixture(scope="session")
def calm(calm_result):
    return bits(calm_result)


@pytest.fixture
def start_cluster(tmp_path):
    """Starts stock clusters that a test may harm."""
    clusters = []

    def start(*arguments, **options):
        clusters.append(StockCluster(tmp_path / f"cluster{len(clusters)}", *arguments, **options))
        return clusters[-1]

    yield start
    for cluster in clusters:
        cluster.close()
