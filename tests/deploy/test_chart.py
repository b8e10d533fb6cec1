"""The Dockerfile, the Compose file and the chart: linted, rendered, validated, and run as far as can be without a cluster."""

import json
import signal
import subprocess

import pytest
import yaml
from conftest import CHART, ROOT, get, run, wait_until
from containers import USER, Container, volume

TOKEN = "0123456789abcdef0123456789abcdef"
HOST = "prod-oftener.counts.svc"
PEERS = [{"namespaceSelector": {"matchLabels": {"team": "search"}}}]
VALUES = {
    "default": {},
    "open": {
        "auth": {"allowAnonymous": True},
        **{part: {"enabled": False} for part in ["oracle", "networkPolicy", "podDisruptionBudget"]},
    },
    "everything": {
        "auth": {"existingSecret": "admins", "key": "list"},
        "tls": {"existingSecret": "certificate", "mutual": True},
        "config": {"max-memory": "1GiB", "stall-timeout": "10s", "log": "info", "log-format": "text"},
        "extraEnv": [{"name": "OTEL_SERVICE_NAME", "value": "counts"}],
        "persistence": {"size": "1Ti", "storageClassName": "fast"},
        "service": {"type": "LoadBalancer", "annotations": {"a": "b"}},
        "networkPolicy": {"clients": PEERS, "monitoring": [], "egress": [{"to": PEERS}]},
        **{part: {"enabled": True} for part in ["serviceMonitor", "prometheusRule", "dashboard"]},
        "imagePullSecrets": [{"name": "pull"}],
        "podAnnotations": {"a": "b"},
        "nodeSelector": {"disk": "ssd"},
        "tolerations": [{"key": "dedicated", "operator": "Exists"}],
        "affinity": {"podAntiAffinity": {}},
    },
}
TEMPLATE = ["helm", "template", "prod", CHART, "--namespace", "counts", "--kube-version", "1.33.0", "--values", "-"]
LEARN = """
    seq 3000 > keys && oftener train oracle keys --out m.onnx --steps 5 && oftener model push m m.onnx &&
    oftener create learned --kind lcms --model m --sample keys && oftener insert learned keys
"""


def render(values):
    return [found for found in yaml.safe_load_all(run(*TEMPLATE, input=json.dumps(values))) if found]


def only(objects, kind):
    return next(found for found in objects if found["kind"] == kind and not found["metadata"]["name"].endswith("board"))


def test_the_dockerfile_is_clean():
    assert run("hadolint", ROOT / "docker/Dockerfile") == ""


@pytest.mark.parametrize("name", VALUES)
def test_the_chart_renders_what_kubernetes_takes(name, tmp_path):
    (tmp_path / "values.json").write_text(json.dumps(VALUES[name]))
    run("helm", "lint", "--strict", "--kube-version", "1.33.0", CHART, "--values", tmp_path / "values.json")
    objects = render(VALUES[name])
    # There are no schemas for the Prometheus Operator's kinds.
    (tmp_path / "all.yaml").write_text(
        yaml.safe_dump_all(found for found in objects if "coreos" not in found["apiVersion"])
    )
    assert "ERROR" not in run("kubernetes-validate", "--strict", tmp_path / "all.yaml")
    if name == "everything":
        assert only(objects, "PrometheusRule")["spec"] == yaml.safe_load((CHART / "files/alerts.yaml").read_text())
        assert only(objects, "ServiceMonitor")["spec"]["endpoints"][0]["port"] == "admin"
        assert all(rule["from"] for rule in only(objects, "NetworkPolicy")["spec"]["ingress"])


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        ({"replicaCount": 2}, "must be 0 or 1"),
        ({"replicas": 1}, "replicas"),
        ({"config": {"max-memroy": "1GiB"}}, "max-memroy"),
        ({"tls": {"mutual": True}}, "needs tls.existingSecret"),
        ({"auth": {"allowAnonymous": True, "existingSecret": "a"}}, "set one"),
    ],
)
def test_bad_values_are_refused(values, phrase):
    done = subprocess.run(TEMPLATE, input=json.dumps(values), capture_output=True, text=True, check=False)
    assert done.returncode != 0
    assert phrase in done.stderr


def certificate(directory):
    """Its own authority, and good for both ends."""
    key, pem = directory / "key", directory / "pem"
    extensions = ["-addext", f"subjectAltName=DNS:{HOST}", "-addext", "basicConstraints=critical,CA:FALSE"]
    run(
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ed25519",
        "-nodes",
        "-subj",
        "/CN=t",
        "-keyout",
        key,
        "-out",
        pem,
        *extensions,
    )
    return {"tls.key": key.read_text(), "tls.crt": pem.read_text(), "ca.crt": pem.read_text()}


def containers_of(pod, objects, secrets, directory):
    """Each container's spec with its stand-in, sidecars first."""
    assert pod["securityContext"]["runAsUser"] == pod["securityContext"]["fsGroup"] == USER
    volumes = {"data": volume(directory / "data")}
    for found in pod.get("volumes", []):
        files, secret = {}, found.get("secret", {})
        if "configMap" in found:
            files = only(objects, "ConfigMap")["data"]
        elif secret:
            files = secrets[secret["secretName"]]
            files = {item["path"]: files[item["key"]] for item in secret.get("items", [])} or files
        volumes[found["name"]] = volume(directory / found["name"], files, secret.get("defaultMode", 0o644))
    for spec in pod.get("initContainers", []) + pod["containers"]:
        assert spec["securityContext"]["readOnlyRootFilesystem"]
        mounts = {at["mountPath"]: (volumes[at["name"]], at.get("readOnly")) for at in spec.get("volumeMounts", [])}
        variables = {variable["name"]: variable["value"] for variable in spec.get("env", [])}
        yield spec, Container(directory / f"root-of-{spec['name']}", mounts, variables, [HOST])


def passes(probe, spec, container):
    if "exec" in probe:
        return container.succeeds(probe["exec"]["command"])
    port = next(port["containerPort"] for port in spec["ports"] if port["name"] == probe["httpGet"]["port"])
    return get(port, probe["httpGet"]["path"]) is not None


@pytest.mark.parametrize("name", VALUES)
def test_the_rendered_pod_starts_passes_its_probes_and_its_test_and_stops(name, tmp_path, start):
    objects, processes = render(VALUES[name]), []
    secrets = {"prod-oftener-admin": {"tokens": TOKEN}, "admins": {"list": TOKEN}, "certificate": certificate(tmp_path)}
    pod = only(objects, "StatefulSet")["spec"]["template"]["spec"]
    for spec, container in containers_of(pod, objects, secrets, tmp_path / "pod"):
        probes = [spec[probe] for probe in ["startupProbe", "readinessProbe", "livenessProbe"] if probe in spec]
        assert len(probes) >= 2
        assert not any(passes(probe, spec, container) for probe in probes)
        processes.append(container.start(start, args=spec["args"]))
        for probe in probes:
            wait_until(
                f"{probe} passes", lambda probe=probe, spec=spec, container=container: passes(probe, spec, container)
            )

    test = only(objects, "Pod")["spec"]
    test["containers"][0].setdefault("volumeMounts", []).append({"name": "data", "mountPath": "/var/lib/oftener"})
    [(spec, container)] = containers_of(test, objects, secrets, tmp_path / "test")
    assert container.succeeds(spec["command"] + spec["args"])
    assert container.succeeds(["sh", "-ec", LEARN])
    assert container.succeeds(["env", "-u", "OFTENER_TOKEN_FILE", "oftener", "list"]) == (name == "open")
    for process in reversed(processes):
        process.send_signal(signal.SIGTERM)
        assert process.wait(pod["terminationGracePeriodSeconds"]) == 0


def test_the_compose_services_start_and_pass_their_health_checks(tmp_path, start):
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    volumes = {name: volume(tmp_path / name) for name in compose["volumes"]}
    secrets = volume(tmp_path / "secrets", dict.fromkeys(compose["secrets"], TOKEN))
    for name in ["oracle", "server"]:
        service = compose["services"][name]
        mounts = {at: (volumes[source], False) for source, at in (mount.split(":") for mount in service["volumes"])}
        container = Container(tmp_path / name, mounts | {"/run/secrets": (secrets, True)}, service["environment"])
        container.start(start, args=service.get("command"))
        wait_until(f"{name} is healthy", lambda at=container, of=service: at.succeeds(of["healthcheck"]["test"][1:]))
