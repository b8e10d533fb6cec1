"""The Dockerfile, the Compose file and the chart: linted, rendered, validated, and run as far as can be without a cluster."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess

import pytest
import yaml
from conftest import CHART, ROOT, VERSION, certificate, get, run, wait_until
from containers import IMAGE, USER, Container, volume

TOKEN = "0123456789abcdef0123456789abcdef"
HOST = "prod-oftener.counts.svc"
NATS_HOST = "nats.queues.svc"
PEERS = [{"namespaceSelector": {"matchLabels": {"team": "search"}}}]
OUTSIDE = {
    "ipFamilyPolicy": "PreferDualStack",
    "externalTrafficPolicy": "Local",
    "loadBalancerSourceRanges": ["192.0.2.0/24"],
}
VALUES = {
    "default": {},
    "open": {
        "auth": {"allowAnonymous": True},
        "redis": {"enabled": True, "port": 6380, "kind": "cms", "durability": "async"},
        **{part: {"enabled": False} for part in ["oracle", "networkPolicy", "podDisruptionBudget"]},
    },
    "everything": {
        "auth": {"existingSecret": "admins", "key": "list"},
        "tls": {"existingSecret": "certificate", "mutual": True},
        "config": {"max-memory": "1GiB", "stall-timeout": "10s", "log": "info", "log-format": "text"}
        | {"erase-within": "5m", "cors-origin": "https://a.example,https://b.example", "console": False},
        "redis": {"enabled": True},
        "extraEnv": [{"name": "OTEL_SERVICE_NAME", "value": "counts"}],
        "persistence": {"size": "1Ti", "storageClassName": "fast"},
        "service": {"type": "LoadBalancer", "annotations": {"a": "b"}, **OUTSIDE},
        "networkPolicy": {
            "clients": [*PEERS, {"ipBlock": {"cidr": "192.0.2.0/24"}}],
            "monitoring": [],
            "egress": [{"to": PEERS}],
        },
        **{part: {"enabled": True} for part in ["serviceMonitor", "prometheusRule", "dashboard"]},
        "imagePullSecrets": [{"name": "pull"}],
        "podAnnotations": {"a": "b"},
        "nodeSelector": {"disk": "ssd"},
        "tolerations": [{"key": "dedicated", "operator": "Exists"}],
        "affinity": {"podAntiAffinity": {}},
    },
    "cluster": {
        "replicaCount": 3,
        "cluster": {
            "nats": [f"tls://{NATS_HOST}:4222"],
            "monitors": [f"http://{NATS_HOST}:8222"],
            "name": "counts",
            "shards": 2,
            "natsReplicas": 1,
            "credentials": {"existingSecret": "nats-user", "key": "login"},
            "tls": {"existingSecret": "certificate", "mutual": True},
        },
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
        assert {"port": "redis"} in only(objects, "NetworkPolicy")["spec"]["ingress"][0]["ports"]
        assert OUTSIDE.items() <= only(objects, "Service")["spec"].items()
    ports = {port["targetPort"]: port["port"] for port in only(objects, "Service")["spec"]["ports"]}
    assert ports.get("redis") == {"open": 6380, "everything": 6379}.get(name)


@pytest.mark.parametrize("kind", ["ClusterIP", "NodePort", "LoadBalancer"])
def test_the_network_policy_lets_in_those_who_reach_the_service_and_never_opens_the_admin_port(kind):
    service, admin = only(render({"service": {"type": kind}}), "NetworkPolicy")["spec"]["ingress"]
    assert service["ports"] == [{"port": "grpc"}] and ("from" in service) == (kind == "ClusterIP")
    assert admin == {"ports": [{"port": "admin"}], "from": [{"podSelector": {}}]}


def test_a_parent_chart_can_turn_it_on_and_off(tmp_path):
    shutil.copytree(CHART, tmp_path / "charts/oftener")
    dependency = {"name": "oftener", "version": "*", "condition": "oftener.enabled"}
    parent = {"apiVersion": "v2", "name": "parent", "version": "1.0.0", "dependencies": [dependency]}
    (tmp_path / "Chart.yaml").write_text(yaml.safe_dump(parent))
    for is_enabled in (True, False):
        values = json.dumps({"oftener": {"enabled": is_enabled}, "global": {"a": "b"}})
        rendered = run(*(tmp_path if word == CHART else word for word in TEMPLATE), input=values)
        assert ("kind: StatefulSet" in rendered) == is_enabled


def test_each_shard_has_its_own_pods_and_disruption_budget_and_may_reach_nats():
    objects = render(VALUES["cluster"])
    sets, budgets = (
        [found for found in objects if found["kind"] == kind] for kind in ["StatefulSet", "PodDisruptionBudget"]
    )
    pods = [found["spec"]["template"] for found in sets]

    def selected(selector):
        return [shard for shard, pod in enumerate(pods) if selector.items() <= pod["metadata"]["labels"].items()]

    assert [selected(found["spec"]["selector"]["matchLabels"]) for found in sets + budgets] == [[0], [1], [0], [1]]
    assert selected(only(objects, "Service")["spec"]["selector"]) == [0, 1]
    assert [pod["spec"]["containers"][0]["args"][-2:] for pod in pods] == [["--shard", "0"], ["--shard", "1"]]
    assert [found["spec"]["replicas"] for found in sets] == [3, 3]
    assert {"ports": [{"port": 4222}, {"port": 8222}]} in only(objects, "NetworkPolicy")["spec"]["egress"]


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        ({"replicaCount": 2}, "must be 0 or 1"),
        ({"cluster": {"shards": 2}}, "need cluster.nats"),
        ({"cluster": {"nats": ["nats://user:password@nats:4222"]}}, "pattern"),
        ({"cluster": {"nats": ["nats://nats:4222"], "tls": {"mutual": True}}}, "needs cluster.tls.existingSecret"),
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


def start_nats(start, directory, settings):
    config = f"listen: 127.0.0.1:4222\nhttp: 127.0.0.1:8222\njetstream {{ store_dir: nats, sync_interval: always }}\n{settings}"
    (directory / "nats.conf").write_text(config)
    start("nats-server", "-c", "nats.conf", cwd=directory)
    wait_until("NATS is up", lambda: get(8222, "/healthz"))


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
        yield spec, Container(directory / f"root-of-{spec['name']}", mounts, variables, [HOST, NATS_HOST])


def passes(probe, spec, container):
    if "exec" in probe:
        return container.succeeds(probe["exec"]["command"])
    port = next(port["containerPort"] for port in spec["ports"] if port["name"] == probe["httpGet"]["port"])
    return get(port, probe["httpGet"]["path"]) is not None


@pytest.mark.parametrize("name", VALUES)
def test_the_rendered_pod_starts_passes_its_probes_and_its_test_and_stops(name, tmp_path, start):
    objects, processes = render(VALUES[name]), []
    secrets = {"prod-oftener-admin": {"tokens": TOKEN}, "admins": {"list": TOKEN}}
    secrets["certificate"] = certificate(tmp_path, f"DNS:{HOST},DNS:{NATS_HOST}")
    if name == "cluster":
        secrets["nats-user"] = {"login": "counter:password"}
        tls = "tls { cert_file: pem, key_file: key, ca_file: pem, verify: true }"
        start_nats(start, tmp_path, f"{tls}\nauthorization {{ user: counter, password: password }}")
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

    for port in spec["ports"]:
        for host in ("127.0.0.1", "::1"):
            socket.create_connection((host, port["containerPort"])).close()

    test = only(objects, "Pod")["spec"]
    test["containers"][0].setdefault("volumeMounts", []).append({"name": "data", "mountPath": "/var/lib/oftener"})
    [(spec, container)] = containers_of(test, objects, secrets, tmp_path / "test")
    assert container.succeeds(spec["command"] + spec["args"])
    assert container.succeeds(["sh", "-ec", LEARN])
    assert container.succeeds(["env", "-u", "OFTENER_TOKEN_FILE", "oftener", "list"]) == (name == "open")
    if name == "open":
        replies = run("redis-cli", input="CMS.INITBYDIM r 100 4\nCMS.INCRBY r a -2\nOFTENER.INFO r\n").split()
        assert replies[:2] == ["OK", "-2"] and "async" in replies
    if name == "cluster":
        causes = re.findall(r"oftener_cluster_trouble\S+", (CHART / "files/alerts.yaml").read_text())
        wait_until("all is well", lambda: {f"{cause} 0" for cause in causes} <= set(get(7412, "/metrics").splitlines()))
    for process in reversed(processes):
        process.send_signal(signal.SIGTERM)
        assert process.wait(pod["terminationGracePeriodSeconds"]) == 0


def start_service(name, services, volumes, directory, start):
    """With what it depends on. Servers share this network, so each listens where its ports are published."""
    service = services[name]
    for other in service.get("depends_on", {}):
        start_service(other, services, volumes, directory, start)
    mounts = {mount["target"]: (volumes[mount["source"]], False) for mount in service["volumes"]}
    secrets = volume(
        directory / f"secrets-of-{name}", {secret["source"]: TOKEN for secret in service.get("secrets", [])}
    )
    ports = {f"0.0.0.0:{port['target']}": f"127.0.0.1:{port['published']}" for port in service.get("ports", [])}
    variables = {name: ports.get(value, value) for name, value in service["environment"].items()}
    variables["OFTENER_ADDR"] = ports.get("0.0.0.0:7411", "")
    container = Container(directory / name, mounts | {"/run/secrets": (secrets, True)}, variables, [NATS_HOST])
    container.start(start, args=service.get("command") or [ports.get(arg, arg) for arg in json.loads(IMAGE["CMD"])])
    wait_until(f"{name} is healthy", lambda: container.succeeds(service["healthcheck"]["test"][1:]))
    return container


@pytest.mark.parametrize(("file", "servers"), [("compose.yaml", 1), ("compose.cluster.yaml", 3)])
def test_the_compose_services_start_and_count_together(file, servers, tmp_path, start):
    nats = {"NATS_URLS": f"nats://{NATS_HOST}:4222", "NATS_REPLICAS": "1"}
    compose = json.loads(
        run("docker-compose", "-f", ROOT / "docker" / file, "config", "--format", "json", env=os.environ | nats)
    )
    assert sum("build" in service for service in compose["services"].values()) == 1
    assert {(service["image"], service["pull_policy"]) for service in compose["services"].values()} == {
        (f"oftener:{VERSION}", "never")
    }
    if servers > 1:
        start_nats(start, tmp_path, "")
    services, volumes = compose["services"], {name: volume(tmp_path / f"volume-{name}") for name in compose["volumes"]}
    started = [
        start_service(name, services, volumes, tmp_path, start) for name in services if name.startswith("server")
    ]
    script = "export OFTENER_TOKEN_FILE=/run/secrets/admin-tokens; "
    assert started[0].succeeds(["sh", "-ec", script + "oftener create s"])
    assert all(server.succeeds(["sh", "-ec", script + "echo tea | oftener insert s"]) for server in started)
    assert started[0].succeeds(["sh", "-ec", script + f"oftener query s tea --json | grep '.estimate.:{servers},'"])
    assert run("redis-cli", "-a", TOKEN, "CMS.QUERY", "s", "tea") == f"{servers}\n"
