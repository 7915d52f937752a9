"""The Dockerfile and its pins."""

import re
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from cpm_dask.service.client import local_cluster
from cpm_dask.version import __version__
from tests.deploy.stage import dockerfile, image_environment
from tests.deploy.tools import DEPLOY, ROOT, installed, output_of

pytestmark = pytest.mark.slow


def test_hadolint_passes_the_dockerfile_and_not_an_unpinned_one(tmp_path):
    hadolint = installed("checkers/bin/hadolint")
    assert output_of(hadolint, DEPLOY / "Dockerfile") == ""
    assert output_of(hadolint, DEPLOY / "Dockerfile.stan") == ""
    text = re.sub(r"python:\S+", "python:latest", (DEPLOY / "Dockerfile").read_text())
    (tmp_path / "Dockerfile").write_text(text)
    assert "DL3007" in output_of(hadolint, tmp_path / "Dockerfile", status=1)


def test_the_image_runs_as_a_user_who_owns_the_cache_and_the_stores():
    last = dict(dockerfile())
    assert last["USER"] == "10001:10001"
    assert "useradd --uid 10001" in last["RUN"]
    owned = last["RUN"].partition("install -d -o cpm -g cpm")[2].split()
    assert set(owned) == {image_environment()["NUMBA_CACHE_DIR"], last["WORKDIR"]}


def test_the_build_context_holds_what_is_copied_and_no_more():
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    copies = [rest for keyword, rest in dockerfile() if keyword == "COPY" and "--from" not in rest]
    sources = {source for rest in copies for source in rest.split()[:-1]}
    assert "*" in lines
    assert sources == {line[1:] for line in lines if line.startswith("!")}
    assert all((ROOT / source).exists() for source in sources)


def test_the_image_and_the_vms_have_the_settings_of_a_local_worker():
    local = local_cluster._CONFIG["distributed.nanny.pre-spawn-environ"]
    lines = (DEPLOY / "vm/environment").read_text().splitlines()
    vm = dict(line.split("=") for line in lines if not line.startswith("#"))
    assert {(name, str(value)) for name, value in local.items()} <= image_environment().items()
    assert image_environment().items() <= vm.items()


def test_every_dependency_is_pinned_to_a_version_that_the_package_accepts():
    lines = (DEPLOY / "constraints.txt").read_text().splitlines()
    pins = [re.fullmatch(r"([\w.-]+)==([\w.]+)", line) for line in lines if line[0] != "#"]
    assert all(pins)
    versions = {canonicalize_name(pin[1]): pin[2] for pin in pins}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for text in project["dependencies"] + project["optional-dependencies"]["s3"]:
        wanted = Requirement(text)
        assert versions[canonicalize_name(wanted.name)] in wanted.specifier


def test_every_image_tag_is_the_packages_version():
    files = [*DEPLOY.glob("Dockerfile*"), *DEPLOY.rglob("*.yaml")]
    tags = {tag for file in files for tag in re.findall(r"cpm-dask:(\d\S*)", file.read_text())}
    assert tags == {__version__}
