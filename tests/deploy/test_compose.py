"""The Compose file."""

import pytest
import yaml

from tests.deploy.stage import check_example, image_environment, memory_share
from tests.deploy.tools import DEPLOY, read_schema, violations

pytestmark = pytest.mark.slow


@pytest.fixture
def compose():
    return yaml.safe_load((DEPLOY / "compose.yaml").read_text())


def test_the_schema_passes_the_file_and_not_a_typo(compose):
    schema = read_schema("checkers/check_jsonschema/builtin_schemas/vendor/compose-spec.json")
    assert violations(compose, schema) == ""
    compose["services"]["worker"]["read_onyl"] = True
    assert "read_onyl" in violations(compose, schema)


def test_only_the_dashboard_is_published_and_only_on_loopback(compose):
    ports = [port for service in compose["services"].values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:8787:8787"]


def test_a_worker_may_use_its_containers_memory(compose, monkeypatch):
    assert memory_share(compose["services"]["worker"]["command"], monkeypatch) == 1


def test_the_services_complete_a_run(compose, stage):
    services, environment = compose["services"], image_environment()
    assert all("stores:/data" in service["volumes"] for service in services.values())
    stage.replacements["tcp://scheduler"] = "tcp://127.0.0.1"
    kind, *healthcheck = services["scheduler"]["healthcheck"]["test"]
    assert kind == "CMD"
    stage.start(healthcheck, environment).finish(1)
    stage.start_scheduler(services["scheduler"]["command"], environment)
    stage.start(healthcheck, environment).finish(0)
    stage.start_worker(services["worker"]["command"], environment)
    client = stage.start(services["client"]["command"], environment)
    check_example(client.finish(), stage.data / "example.zarr")
