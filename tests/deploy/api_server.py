"""A real Kubernetes API server on loopback. It validates and stores objects; with no kubelet, no pod runs."""

import json
import secrets
import subprocess
import time

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.deploy.support import program, tool
from tests.support.ports import free_ports
from tests.support.waiting import PATIENCE

# KEDA and the Prometheus Operator are not installed. These definitions let the server store their kinds, unchecked.
CUSTOM = {
    "ScaledObject": "keda.sh/v1alpha1",
    "TriggerAuthentication": "keda.sh/v1alpha1",
    "PodMonitor": "monitoring.coreos.com/v1",
}


class ApiServer:
    def __init__(self, folder):
        self._folder = folder
        self._processes = []
        # The developer's own clusters, plugins and caches stay out of reach.
        self.env = {"KUBECONFIG": str(folder / "kubeconfig"), "KUBECACHEDIR": str(folder / "cache"), "KUBERC": "off"}
        self.env |= {f"HELM_{kind}_HOME": str(folder / "helm") for kind in ("CACHE", "CONFIG", "DATA")}

    def start(self):
        folder, token, (clients, peers, port) = self._folder, secrets.token_hex(), free_ports(3)
        etcd, server = program("etcd"), program("kube-apiserver")
        (folder / "tokens").write_text(f"{token},admin,admin,system:masters\n")
        key = ec.generate_private_key(ec.SECP256R1())
        form = serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
        (folder / "key").write_bytes(key.private_bytes(*form))
        self._write_config(port, token)
        clients, peers = f"http://127.0.0.1:{clients}", f"http://127.0.0.1:{peers}"
        self._launch(
            etcd,
            f"--data-dir={folder}/etcd",
            f"--listen-client-urls={clients}",
            f"--advertise-client-urls={clients}",
            f"--listen-peer-urls={peers}",
            f"--initial-advertise-peer-urls={peers}",
            f"--initial-cluster=default={peers}",
        )
        self._launch(
            server,
            f"--etcd-servers={clients}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            f"--secure-port={port}",
            "--endpoint-reconciler-type=none",
            f"--cert-dir={folder}",
            f"--token-auth-file={folder}/tokens",
            "--anonymous-auth=false",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--service-account-issuer=https://127.0.0.1",
            f"--service-account-key-file={folder}/key",
            f"--service-account-signing-key-file={folder}/key",
        )
        self._wait_until_ready()
        self.create(*(_definition(kind, *version.split("/")) for kind, version in CUSTOM.items()))
        self.kubectl("wait", "--for=condition=Established", "crd", "--all", f"--timeout={PATIENCE}s")

    def _write_config(self, port, token):
        cluster = {"server": f"https://127.0.0.1:{port}", "certificate-authority": f"{self._folder}/apiserver.crt"}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        (self._folder / "kubeconfig").touch(0o600)
        (self._folder / "kubeconfig").write_text(json.dumps(config))

    def _launch(self, *command):
        with (self._folder / "log").open("ab") as log:
            self._processes.append(subprocess.Popen(command, env={}, stdout=log, stderr=log))

    def _wait_until_ready(self):
        deadline, ask = time.monotonic() + 2 * PATIENCE, [program("kubectl"), "get", "--raw=/readyz"]
        while subprocess.run(ask, env=self.env, capture_output=True).returncode:
            alive = all(process.poll() is None for process in self._processes)
            assert alive and time.monotonic() < deadline, (self._folder / "log").read_text()[-3000:]
            time.sleep(0.5)

    def kubectl(self, *arguments):
        return tool("kubectl", *arguments, **self.env)

    def create(self, *objects):
        path = self._folder / "objects.json"
        path.write_text(json.dumps({"apiVersion": "v1", "kind": "List", "items": objects}))
        self.kubectl("create", "--filename", path)

    def add_namespace(self, name):
        """One in which the server warns of any workload that the strictest Pod Security Standard would refuse."""
        labels = {"pod-security.kubernetes.io/warn": "restricted"}
        self.create({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}})

    def get(self, namespace, kind):
        return json.loads(self.kubectl("get", kind, "--namespace", namespace, "--output=json"))["items"]

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()


def _definition(kind, group, version):
    plural = f"{kind.lower()}s"
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}"},
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": version, "served": True, "storage": True, "schema": schema}],
        },
    }
