"""`helm upgrade` against a real Kubernetes API server and its controllers. There is no node, so no pod runs."""

import json
import os
import re
import subprocess

import pytest
from conftest import CHART, certificate, run, wait_until

API = "https://127.0.0.1:6443"
CLAIM = "data-oftener-0"
CLASS = {
    "apiVersion": "storage.k8s.io/v1",
    "kind": "StorageClass",
    "metadata": {"name": "growing"},
    "provisioner": "example.com/disk",
    "allowVolumeExpansion": True,
}


@pytest.fixture
def shell(start, tmp_path):
    """Runs a script whose kubectl and helm use the cluster."""
    certificate(tmp_path, "IP:127.0.0.1")
    (tmp_path / "tokens").write_text("token,admin,1,system:masters\n")
    cluster = {"server": API, "certificate-authority": str(tmp_path / "pem")}
    config = {
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": {"token": "token"}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (tmp_path / "config").write_text(json.dumps(config))
    variables = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "KUBECONFIG": str(tmp_path / "config")}
    options = {"cwd": tmp_path, "env": variables}
    quiet = options | {"stdout": subprocess.DEVNULL, "stderr": (tmp_path / "log").open("w")}
    start("etcd", "--data-dir", "etcd", **quiet)
    api_server = f"""kube-apiserver --etcd-servers http://127.0.0.1:2379 --bind-address 127.0.0.1 --advertise-address 192.0.2.1
        --endpoint-reconciler-type none --service-cluster-ip-range 10.0.0.0/24 --tls-cert-file pem --tls-private-key-file key
        --token-auth-file tokens --service-account-issuer {API} --service-account-key-file pem
        --service-account-signing-key-file key --disable-admission-plugins ServiceAccount"""
    start(*api_server.split(), **quiet)
    is_ready = ["kubectl", "get", "--raw", "/readyz"]
    wait_until("the API server is ready", lambda: subprocess.run(is_ready, check=False, **quiet).returncode == 0)
    controllers = "--kubeconfig config --leader-elect=false --secure-port 0 --controllers statefulset,garbagecollector"
    start("kube-controller-manager", *controllers.split(), **quiet)
    return lambda script, input="": run("sh", "-ec", script, input=input, **options)


def test_a_larger_volume_upgrades_and_the_printed_commands_grow_it_under_the_same_pod(shell):
    def found(kind):
        return json.loads(shell(f"kubectl get {kind} -o json"))["items"]

    def upgrade(size):
        return shell(
            f"helm upgrade --install oftener {CHART} --set persistence.size={size},persistence.storageClassName=growing"
        )

    def sizes():
        claims = [*found("statefulset")[0]["spec"]["volumeClaimTemplates"], *found("pvc")]
        return [claim["spec"]["resources"]["requests"]["storage"] for claim in claims]

    shell("kubectl create -f -", json.dumps(CLASS))
    assert "WARNING" not in upgrade("20Gi")
    wait_until("there is a pod", lambda: found("pod"))
    [pod] = found("pod")
    # A storage driver would do this.
    shell(f"""kubectl patch pvc {CLAIM} --subresource status -p '{{"status": {{"phase": "Bound"}}}}'""")
    assert "WARNING" not in upgrade("20480Mi")
    assert "cannot shrink" in upgrade("20G")

    notes = upgrade("50Gi")
    assert sizes() == ["20Gi", "20Gi"]
    shell("\n".join(re.findall(r"^  (kubectl \S+ \S+ (?:patch|delete) .*)", notes, re.MULTILINE)))
    assert "WARNING" not in upgrade("50Gi")
    assert sizes() == ["50Gi", "50Gi"]
    wait_until("the pod is adopted", lambda: found("pod")[0]["metadata"].get("ownerReferences"))
    assert found("pod")[0]["metadata"]["uid"] == pod["metadata"]["uid"]
