"""The HTTP API through the tools that people have: curl, schemathesis and Prometheus."""

import json
import re
import urllib.parse

import yaml
from conftest import ADMIN_TOKEN, ROOT, Server, certificate, get, run, wait_until

MANUAL = (ROOT / "docs/http.md").read_text()
RECIPE = (ROOT / "docs/recipes/alert.md").read_text()


def test_the_manuals_commands(serve, tmp_path):
    server = serve()
    (tmp_path / "urls.txt").write_text("/a\n/b\n/a\n")
    script = "\n".join(re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL)).replace("127.0.0.1:7411", server.address)
    # A watch would never end.
    script = re.sub(r"curl -N (.*)", r"curl -N --max-time 1 \1 || [ $? = 28 ]", script)
    printed = run("sh", "-ec", script.replace("curl ", "curl -sS --fail-with-body "), cwd=tmp_path)
    assert '{"key":"/a","estimate":4,' in printed and 'data: {"keys":[' in printed


def test_curl_speaks_both_versions_by_tls_and_is_told_when_it_forgets_that(serve, tmp_path):
    certificate(tmp_path, "IP:127.0.0.1,DNS:counts.example")
    server = serve("--tls-cert", tmp_path / "pem", "--tls-key", tmp_path / "key")
    curl = ("curl", "-sS", "--cacert", tmp_path / "pem", "--connect-to", f"counts.example::{server.address}")
    for flag, version in (("--http1.1", "1.1"), ("--http2", "2")):
        url = f"https://counts.example/v1/sketches/by-{version}"
        assert run(*curl, flag, "-X", "PUT", "-w", "%{http_code} %{http_version}", url).endswith(f"}}\n201 {version}")
    for method in ("GET", "POST"):
        assert "only TLS" in json.loads(run(*curl, "-X", method, f"{server.address}/v1/sketches"))["error"]["message"]


def test_schemathesis_finds_no_server_error_and_no_reply_outside_the_document(serve, tmp_path):
    server = serve("--max-memory", "256MiB", is_secured=True)
    names = ["clicks", "linear", "recent", "arrivals"]
    for name, flags in zip(names, ["", "--kind cms", "--window 5m", "--kind wcss"], strict=True):
        server.run("create", name, *flags.split())
        server.run("insert", name, "--raw", input="a\nb\na\n")
    (tmp_path / "schemathesis.toml").write_text(
        f"""
        [dictionaries.sketches]
        values = {json.dumps(names)}
        [dictionaries.unused]
        values = {json.dumps([f"new-{number}" for number in range(50)])}
        [dictionaries.tenants]
        values = ["default"]
        [parameters]
        "path.name" = {{ dictionary = "sketches", probability = 0.8 }}
        "path.tenant" = {{ dictionary = "tenants", probability = 0.8 }}
        "query.watch" = "false"
        [[operations]]
        include-method = "PUT"
        parameters."path.name" = {{ dictionary = "unused", probability = 0.8 }}
        """
    )
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance"
    common = ("schemathesis", "run", f"http://{server.address}/v1/openapi.json", "--no-color")
    common += ("--header", f"Authorization: Bearer {ADMIN_TOKEN}", "--checks", f"{checks},response_schema_conformance")
    common += ("--seed", "1", "--max-examples", "25", "--phases", "examples,coverage,fuzzing")
    common += ("--generation-database", "none", "--request-timeout", "20")
    # Deleting comes last, so that the other routes find the sketches.
    assert "Tested: 39" in run(*common, "--exclude-method", "DELETE", cwd=tmp_path, timeout=600)
    assert "Tested: 4" in run(*common, "--include-method", "DELETE", cwd=tmp_path, timeout=600)
    metrics = get(server.admin_port, "/metrics")
    for route in ("PUT /v1/sketches/{name}", "POST /v1/sketches/{name}/insert", "GET /v1/sketches/{name}/top"):
        assert f'count{{code="OK",method="{route}"}}' in metrics


def test_prometheus_scrapes_a_sketch_and_the_manuals_rule_fires(serve, start, tmp_path):
    server, port = serve(is_secured=True), next(Server.ports)
    server.run("tenant", "create", "web")
    (tmp_path / "read-token").write_text(server.run("token", "create", "web", "--role", "read"))
    server.run("create", "clients", "--window", "5m", "--tenant", "web")
    heavy = {"192.0.2.1": 1001, 'a"} 1\nb\\': 1002, "": 1003, "\0\r": 1004}
    url = f"{server.address}/v1/tenants/web/sketches/clients/insert"
    for body in (
        {"keys": [*heavy, "192.0.2.2"], "weights": [*heavy.values(), 1000]},
        {"keys_base64": ["/w=="], "weights": [1005]},
    ):
        run("curl", "-sS", "--fail", "--oauth2-bearer", ADMIN_TOKEN, "--json", json.dumps(body), url)

    settings, rules = re.findall(r"```yaml\n(.*?)```", RECIPE.replace("127.0.0.1:7411", server.address), re.DOTALL)
    quick = {"global": {"scrape_interval": "1s", "evaluation_interval": "1s"}, "rule_files": ["rules.yaml"]}
    (tmp_path / "prometheus.yaml").write_text(yaml.dump(yaml.safe_load(settings) | quick))
    (tmp_path / "rules.yaml").write_text(rules)
    start("prometheus", "--config.file=prometheus.yaml", f"--web.listen-address=127.0.0.1:{port}", cwd=tmp_path)

    def series(query):
        page = get(port, "/api/v1/query?" + urllib.parse.urlencode({"query": query}))
        return json.loads(page)["data"]["result"] if page else []

    wait_until("the alerts fire", lambda: len(series('ALERTS{alertstate="firing"}')) == 5)
    assert {alert["metric"]["alertname"] for alert in series("ALERTS")} == {"KeyAbove1000AMinute"}
    scraped = {found["metric"].get("key", ""): int(found["value"][1]) for found in series("oftener_key_count")}
    heavy[r"\x00\r"] = heavy.pop("\0\r")
    assert scraped == heavy | {r"\xff": 1005}
    assert "192.0.2.1" not in get(server.admin_port, "/metrics")

    server.run("insert", "clients", "--tenant", "web", input="".join(f"{key}\n" for key in range(120)) * 1001)
    wait_until("the list is known to be too short", lambda: series('ALERTS{alertname="TopListTooShort"}'))
