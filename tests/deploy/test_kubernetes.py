"""The manifests are valid, fit each other, and start a worker that works."""

import json

import pytest

from tests.deploy.api_server import CUSTOM
from tests.deploy.support import DEPLOY, ORDER, check_settings, documents, image, tool


@pytest.fixture(scope="module")
def kinds():
    return {found["kind"]: found for found in documents(tool("kubectl", "kustomize", DEPLOY / "kubernetes"))}


def pod_of(resource):
    pod = resource["spec"]["template"]["spec"]
    return pod, pod["containers"][0]


def test_the_manifests_fit_the_schemas_of_kubernetes(kinds, tmp_path):
    assert kinds.keys() - CUSTOM == {"ConfigMap", "Deployment", "PodDisruptionBudget", "Service"}
    path = tmp_path / "all.yaml"
    path.write_text("\n---\n".join(json.dumps(kinds[kind]) for kind in kinds.keys() - CUSTOM))
    assert tool("kubernetes-validate", "--strict", path).count("INFO") == 4


def test_selectors_find_the_workers(kinds):
    worker = kinds["Deployment"]["spec"]["template"]["metadata"]["labels"]
    for kind in ("Deployment", "Service", "PodDisruptionBudget", "PodMonitor"):
        selector = kinds[kind]["spec"]["selector"]
        wanted = selector.get("matchLabels", selector).items()
        assert wanted and wanted <= worker.items(), kind


def test_ports_and_names_lead_somewhere(kinds):
    _, container = pod_of(kinds["Deployment"])
    flags = {f"--{port['name']}=:{port['containerPort']}": port["name"] for port in container["ports"]}
    assert set(flags) <= set(container["args"])
    assert kinds["Service"]["spec"]["ports"][0]["targetPort"] == "http"
    assert kinds["PodMonitor"]["spec"]["podMetricsEndpoints"][0]["port"] == "metrics"
    assert set(flags.values()) == {"http", "metrics"}

    scaled, credentials = kinds["ScaledObject"]["spec"], kinds["TriggerAuthentication"]
    assert scaled["scaleTargetRef"]["name"] == kinds["Deployment"]["metadata"]["name"]
    assert scaled["triggers"][0]["authenticationRef"]["name"] == credentials["metadata"]["name"]
    assert container["envFrom"] == [
        {"configMapRef": {"name": kinds["ConfigMap"]["metadata"]["name"]}},
        {"secretRef": {"name": credentials["spec"]["secretTargetRef"][0]["name"]}},
    ]


@pytest.mark.parametrize("stage", ["initContainers", "containers"])
def test_pods_have_no_privileges(kinds, stage):
    pod, _ = pod_of(kinds["Deployment"])
    (container,) = pod[stage]
    assert pod["securityContext"]["runAsNonRoot"] and not pod["automountServiceAccountToken"]
    assert "{runAsUser}:{runAsGroup}".format(**pod["securityContext"]) == image()["USER"]
    assert container["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }


async def test_a_pod_migrates_and_then_serves_runs_and_its_probes(kinds, machine):
    pod, container = pod_of(kinds["Deployment"])
    env = image()["ENV"] | kinds["ConfigMap"]["data"]
    pause = int(container["lifecycle"]["preStop"]["exec"]["command"][1])
    memory = container["resources"]["limits"]["memory"]
    check_settings(env, memory=memory, stop_within=pod["terminationGracePeriodSeconds"] - pause)

    early = machine.launch(container["args"], env)
    assert await early.exit_code() == 1 and "perdure migrate" in early.output
    together = [machine.launch(pod["initContainers"][0]["args"], image()["ENV"]) for _ in range(2)]
    assert [await migration.exit_code() for migration in together] == [0, 0]
    worker = machine.launch(container["args"], env)
    await machine.serves_an_order(worker)
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        asked = container[probe]["httpGet"]
        assert asked["port"] == "metrics" and (await worker.get(asked["path"]))[0] == 200
    assert await worker.stop() == 0

    await machine.cluster.client.start("checkout", ORDER)
    for trigger in kinds["ScaledObject"]["spec"]["triggers"]:
        assert (
            await machine.cluster.sql(trigger["metadata"]["query"]) == 0
        )  # no replica serves it, so more would not help
