"""The manifests, as kustomize builds them."""

import functools
import os
import re
import shutil

import pytest
import yaml

from tests.deploy.stage import check_example, image_environment, memory_share
from tests.deploy.tools import DEPLOY, installed, output_of, read_schema, violations
from tests.processes import fetch

pytestmark = pytest.mark.slow
both_variants = pytest.mark.parametrize("variant", ["base", "s3"])
OPERATOR = "checkers/dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator"
CORE = "checkers/kubernetes_validate/kubernetes-json-schema/v1.33.0-local-strict/_definitions.json"
CORE_KINDS = {
    "ConfigMap": "io.k8s.api.core.v1.ConfigMap",
    "NetworkPolicy": "io.k8s.api.networking.v1.NetworkPolicy",
    "PersistentVolumeClaim": "io.k8s.api.core.v1.PersistentVolumeClaim",
}


def build(folder):
    """The objects by kind. kustomize reads only files."""
    text = output_of(installed("checkers/bin/kubectl"), "kustomize", DEPLOY / "kubernetes" / folder)
    documents = list(yaml.safe_load_all(text))
    objects = {document["kind"]: document for document in documents}
    assert len(objects) == len(documents)
    return objects


def forbid_unknown_fields(schema):
    """The API server drops a field that a CRD does not name. Here it is an error."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    for inner in [*schema.get("properties", {}).values(), schema.get("items")]:
        if inner:
            forbid_unknown_fields(inner)


@functools.cache
def schema_of(kind):
    if kind in CORE_KINDS:
        definitions = read_schema(CORE)["$defs"]
        return {"$defs": definitions, "$ref": f"#/$defs/{CORE_KINDS[kind]}"}
    text = installed(f"{OPERATOR}/crds/{kind.lower()}.yaml").read_text()
    crd = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    [version] = crd["versions"]
    schema = version["schema"]["openAPIV3Schema"]
    forbid_unknown_fields(schema)
    schema["properties"] |= {
        "apiVersion": {"const": f"{crd['group']}/{version['name']}"},
        "kind": {"const": crd["names"]["kind"]},
        "metadata": {"$ref": "#/$defs/io.k8s.apimachinery.pkg.apis.meta.v1.ObjectMeta"},
    }
    return schema | {"$defs": read_schema(CORE)["$defs"]}


def clusters(objects):
    job, cluster = objects["DaskJob"], objects["DaskCluster"]
    return {
        cluster["metadata"]["name"]: cluster["spec"],
        job["metadata"]["name"]: job["spec"]["cluster"]["spec"],
    }


def pods(objects):
    roles = ("scheduler", "worker")
    own = [spec[role]["spec"] for spec in clusters(objects).values() for role in roles]
    return [*own, objects["DaskJob"]["spec"]["job"]["spec"]]


@pytest.mark.parametrize("variant", ["base", "s3", "s3-endpoint"])
def test_every_object_meets_its_schema(variant):
    objects = build(variant)
    assert {"DaskCluster", "DaskAutoscaler", "DaskJob", "NetworkPolicy"} <= objects.keys()
    for kind, document in objects.items():
        assert violations(document, schema_of(kind)) == ""


@pytest.mark.parametrize(
    ("kind", "right", "wrong"),
    [
        ("DaskCluster", "livenessProbe", "livenesProbe"),
        ("DaskJob", "restartPolicy", "restartPolcy"),
        ("DaskAutoscaler", "labels", "lables"),
        ("NetworkPolicy", "namespaceSelector", "namespaceSelecter"),
    ],
)
def test_a_typo_fails(kind, right, wrong):
    document = yaml.safe_load(yaml.safe_dump(build("base")[kind]).replace(right, wrong))
    assert wrong in violations(document, schema_of(kind))


@both_variants
def test_nothing_is_exposed_and_every_pod_is_confined(variant):
    objects = build(variant)
    policy = objects["NetworkPolicy"]["spec"]
    for kind in ("DaskCluster", "DaskJob"):
        assert (
            policy["podSelector"]["matchLabels"].items()
            <= objects[kind]["metadata"]["labels"].items()
        )
    for rule in policy["ingress"]:
        assert rule["from"]
        assert all(peer["podSelector"]["matchLabels"] for peer in rule["from"])
    for spec in clusters(objects).values():
        assert spec["scheduler"]["service"]["type"] == "ClusterIP"
    for pod in pods(objects):
        [container] = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["resources"]["limits"].keys() == {"cpu", "memory"}
        assert not re.search("hostPort|hostNetwork|hostPath", str(pod))


@both_variants
def test_names_refer_to_things_that_exist(variant):
    objects = build(variant)
    assert (
        objects["DaskAutoscaler"]["spec"]["cluster"] == objects["DaskCluster"]["metadata"]["name"]
    )
    for name, spec in clusters(objects).items():
        service, [container] = spec["scheduler"]["service"], spec["scheduler"]["spec"]["containers"]
        assert service["selector"]["dask.org/cluster-name"] == name
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        assert {port["targetPort"]: port["port"] for port in service["ports"]} == ports
    for pod in pods(objects):
        [container], volumes = pod["containers"], {each["name"]: each for each in pod["volumes"]}
        mounts = {each["mountPath"]: volumes[each["name"]] for each in container["volumeMounts"]}
        assert {"/tmp", image_environment()["NUMBA_CACHE_DIR"]} <= mounts.keys()
        if variant == "base":
            claim = mounts["/data"]["persistentVolumeClaim"]["claimName"]
            assert claim == objects["PersistentVolumeClaim"]["metadata"]["name"]
        else:
            assert container["envFrom"] == [{"secretRef": {"name": "cpm-s3"}}]
            assert "persistentvolumeclaim" not in str(objects).lower()


def test_an_overlay_sets_every_image(tmp_path):
    overlay = {
        "resources": [os.path.relpath(DEPLOY / "kubernetes/s3", tmp_path)],
        "images": [{"name": "localhost/cpm-dask", "newName": "registry.example/cpm-dask"}],
    }
    (tmp_path / "kustomization.yaml").write_text(yaml.safe_dump(overlay))
    images = {pod["containers"][0]["image"].split(":")[0] for pod in pods(build(tmp_path))}
    assert images == {"registry.example/cpm-dask"}


def test_a_worker_may_use_its_containers_memory(monkeypatch):
    for cluster in clusters(build("base")).values():
        assert memory_share(cluster["worker"]["spec"]["containers"][0]["args"], monkeypatch) == 1


def test_another_s3_service_is_named_to_every_pod_and_its_port_is_open(tmp_path):
    folder = shutil.copytree(DEPLOY / "kubernetes", tmp_path / "kubernetes") / "s3-endpoint"
    endpoint = folder / "endpoint.yaml"
    endpoint.write_text(endpoint.read_text().replace(":9000", ":7480"))
    objects = build(folder)
    assert objects["NetworkPolicy"]["spec"]["egress"][-1] == {
        "ports": [{"protocol": "TCP", "port": 7480}]
    }
    source = {"configMapRef": {"name": objects["ConfigMap"]["metadata"]["name"]}}
    assert all(pod["containers"][0]["envFrom"][-1] == source for pod in pods(objects))


def as_started(pod, secret):
    """A pod's command and environment, after the operator's and the kubelet's part."""
    [container] = pod["containers"]
    environment = secret if "envFrom" in container else {}
    environment = environment | {
        "DASK_SCHEDULER_ADDRESS": "tcp://127.0.0.1:8786",
        "DASK_WORKER_NAME": "cpm-default-worker-0",
    }
    for entry in container.get("env", []):
        if "valueFrom" in entry:
            assert entry["valueFrom"] == {"fieldRef": {"fieldPath": "status.podIP"}}
        environment[entry["name"]] = entry.get("value", "127.0.0.1")
    command = [
        re.sub(r"\$\((\w+)\)", lambda match: environment[match[1]], word)
        for word in container["command"] + container["args"]
    ]
    return command, image_environment() | environment


@both_variants
def test_the_jobs_pods_answer_their_probes_and_complete_a_run(variant, stage, start_aws):
    objects = build(variant)
    standing, cluster = clusters(objects).values()
    secret = start_aws().environment | {"STORES": "s3://bucket"} if variant == "s3" else {}
    # As under the operator, the runner does not wait for its cluster.
    runner = stage.start(*as_started(objects["DaskJob"]["spec"]["job"]["spec"], secret))
    for role, start in (("scheduler", stage.start_scheduler), ("worker", stage.start_worker)):
        pod = cluster[role]["spec"]
        assert pod == standing[role]["spec"]
        start(*as_started(pod, secret))
        [container] = pod["containers"]
        ports = {port["name"]: stage.ports[port["containerPort"]] for port in container["ports"]}
        assert {"startupProbe", "livenessProbe"} <= container.keys()
        for probe in (value["httpGet"] for key, value in container.items() if "Probe" in key):
            assert fetch(f"http://127.0.0.1:{ports[probe['port']]}{probe['path']}")
    if variant == "base":
        check_example(runner.finish(), stage.data / "example.zarr")
    else:
        check_example(runner.finish())
        assert "Store: s3://bucket/example.zarr" in runner.log
