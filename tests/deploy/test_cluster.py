"""The kustomization and the chart, applied to a real API server, release after release."""

import json
import os
import shutil

import pytest

from tests.deploy.api_server import ApiServer
from tests.deploy.support import DEPLOY, documents, tool

CHART = DEPLOY / "helm" / "perdure"
EVERYTHING = "--set=keda.enabled=true,podMonitor.enabled=true"


@pytest.fixture
def helm(tmp_path, monkeypatch):
    """Helm with none of the developer's settings, and no cluster unless it is given one."""
    for name in [name for name in os.environ if name.startswith("HELM_")]:
        monkeypatch.delenv(name)
    homes = {f"HELM_{kind}_HOME": str(tmp_path / "helm") for kind in ("CACHE", "CONFIG", "DATA")}
    return lambda *arguments, **env: tool("helm", *arguments, **homes | {"KUBECONFIG": os.devnull} | env)


@pytest.fixture
def api(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kubernetes")
    server = ApiServer(folder)
    try:
        server.start()
        yield server
    finally:
        server.close()
        shutil.rmtree(folder)


def deployed(api, namespace):
    """The Deployment's generation, the images of its pods, and the settings that they get."""
    (deployment,) = api.get(namespace, "deployments")
    pod = deployment["spec"]["template"]["spec"]
    name = pod["containers"][0]["envFrom"][0]["configMapRef"]["name"]
    (settings,) = [found["data"] for found in api.get(namespace, "configmaps") if found["metadata"]["name"] == name]
    images = [container["image"] for container in pod["initContainers"] + pod["containers"]]
    return deployment["metadata"]["generation"], images, settings


def test_one_release_after_another_applies_whole(helm, api, tmp_path):
    """One test, so that one server is started however the tests are shared out."""
    check_kustomization(api, shutil.copytree(DEPLOY / "kubernetes", tmp_path / "kubernetes"))
    check_chart(api, lambda *arguments: helm(*arguments, "--namespace=chart", **api.env))


def check_kustomization(api, folder):
    api.add_namespace("plain")
    apply = ("apply", "--kustomize", folder, "--namespace=plain", "--validate=strict", "--warnings-as-errors")
    assert api.kubectl(*apply).count(" created") == 7
    assert deployed(api, "plain")[:2] == (1, ["my-worker:1"] * 2)

    file = folder / "kustomization.yaml"
    file.write_text(file.read_text().replace('newTag: "1"', 'newTag: "V2_rc.1"').replace("SLOTS=8", "SLOTS=4"))
    api.kubectl(*apply)
    generation, images, settings = deployed(api, "plain")
    assert (generation, images, settings["PERDURE_SLOTS"]) == (2, ["my-worker:V2_rc.1"] * 2, "4")


def check_chart(api, helm):
    api.add_namespace("chart")
    helm("install", "shop", CHART)
    assert api.get("chart", "deployments")[0]["spec"]["replicas"] == 2

    helm("upgrade", "shop", CHART, "--set=env.PERDURE_SLOTS=4")
    generation, images, settings = deployed(api, "chart")
    assert (generation, images, settings["PERDURE_SLOTS"]) == (2, ["my-worker:1"] * 2, "4")

    helm("upgrade", "shop", CHART, "--set=image.tag=2", EVERYTHING)
    assert deployed(api, "chart")[1] == ["my-worker:2"] * 2
    assert len(api.get("chart", "scaledobjects,triggerauthentications,podmonitors")) == 3

    helm("rollback", "shop", "1")
    assert deployed(api, "chart")[1] == ["my-worker:1"] * 2
    assert api.get("chart", "scaledobjects,triggerauthentications,podmonitors") == []


def by_kind(text):
    return {found["kind"]: found for found in documents(text) if found}


def without_own_marks(value):
    """An object without the labels and annotations that only the chart has, and the hash in kustomize's names."""
    if isinstance(value, list):
        return [without_own_marks(item) for item in value]
    if not isinstance(value, dict):
        return "perdure" if str(value).startswith("perdure-") and value != "perdure-owner" else value
    marks = ("app.kubernetes.io/instance", "app.kubernetes.io/managed-by", "annotations", "namespace")
    return {name: without_own_marks(item) for name, item in value.items() if name not in marks}


def test_the_chart_passes_lint_and_makes_what_the_kustomization_makes(helm):
    """So all that test_kubernetes.py shows of the one holds for the other."""
    helm("lint", "--strict", CHART)
    helm("lint", "--strict", CHART, EVERYTHING)
    chart = by_kind(helm("template", "perdure", CHART, EVERYTHING))
    del chart["ConfigMap"]["metadata"]["labels"]
    plain = by_kind(tool("kubectl", "kustomize", DEPLOY / "kubernetes"))
    assert without_own_marks(chart) == without_own_marks(plain)


def test_values_arrive_as_they_were_written(helm, tmp_path):
    env = {"PERDURE_RETENTION": None, "PERDURE_SLOTS": 1, "LARGE": 12345678, "ON": True, "ODD": 'a: "b"\n#{{ ü }}'}
    placing = {"nodeSelector": {"pool": "batch"}, "tolerations": [{"operator": "Exists"}], "serviceAccountName": "s3"}
    values = {"image": {"tag": 20260101, "pullSecrets": ["registry"]}, "graceSeconds": 100, "env": env, **placing}
    (tmp_path / "values.yaml").write_text(json.dumps(values | {"migration": {"enabled": False}}))
    kinds = by_kind(helm("template", "shop", CHART, EVERYTHING, "--values", tmp_path / "values.yaml"))

    settings, pod = kinds["ConfigMap"]["data"], kinds["Deployment"]["spec"]["template"]["spec"]
    assert [settings.get(name) for name in env] == [None, "1", "12345678", "true", env["ODD"]]
    assert (settings["PERDURE_GRACE"], pod["terminationGracePeriodSeconds"]) == ("100s", 160)
    assert pod["containers"][0]["image"] == "my-worker:20260101" and "initContainers" not in pod
    assert placing.items() <= pod.items() and pod["imagePullSecrets"] == [{"name": "registry"}]
    assert kinds["ScaledObject"]["spec"]["triggers"][0]["metadata"]["targetQueryValue"] == "1"


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ("replica: 3", "replica"),
        ("image: {tag: 1.10}", "tag"),
        ("keda: {minReplicas: 0}", "minReplicas"),
        ("env: {PERDURE_GRACE: 5m}", "Set graceSeconds"),
    ],
)
def test_a_value_that_would_silently_go_wrong_is_refused(helm, tmp_path, values, said):
    (tmp_path / "values.yaml").write_text(values)
    with pytest.raises(AssertionError, match=said):
        helm("template", "shop", CHART, "--values", tmp_path / "values.yaml")
