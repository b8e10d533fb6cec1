"""Who may see the console on which port."""

import http.client

from conftest import ADMIN_TOKEN, BINARY, certificate, get, run, with_binary
from playwright.sync_api import expect


def status(server, host="127.0.0.1", source="127.0.0.1", token=None):
    connection = http.client.HTTPConnection(source, server.admin_port, source_address=(source, 0))
    headers = {"Host": host} | ({"Authorization": f"Bearer {token}"} if token else {})
    connection.request("GET", "/v1/tenants", headers=headers)
    return connection.getresponse().status


def test_the_admin_port_is_no_way_around_what_the_main_port_demands(serve, tmp_path):
    # This namespace's own loopback device, under an address that does not look like it.
    afar = "192.0.2.1"
    run("ip", "address", "replace", f"{afar}/32", "dev", "lo")
    certificate(tmp_path, "IP:127.0.0.1")
    tls = ("--tls-cert", tmp_path / "pem", "--tls-key", tmp_path / "key")

    for flags in ((), tls):
        server = serve(*flags, admin_host="0.0.0.0")
        assert [status(server), status(server, host="localhost:1")] == [200, 200]
        assert [status(server, host="rebound.example"), status(server, source=afar)] == [403, 403]
    server = serve(host="0.0.0.0", admin_host="0.0.0.0", is_secured=True)
    assert [status(server, source=afar), status(server, source=afar, token=ADMIN_TOKEN)] == [401, 200]
    server = serve(*tls, host="0.0.0.0", admin_host="0.0.0.0", is_secured=True)
    assert [status(server), status(server, token=ADMIN_TOKEN)] == [401, 200]
    assert status(server, source=afar, token=ADMIN_TOKEN) == 403
    assert status(serve(*tls, "--tls-client-ca", tmp_path / "pem")) == 403


def test_it_can_be_turned_off_on_both_ports(serve):
    for flag, is_served in (("true", True), ("false", False)):
        server = serve("--console", flag)
        ports = (server.admin_port, server.address.split(":")[1])
        assert [get(port, "/") is not None for port in ports] + [status(server) == 200] == [is_served] * 3


def test_the_main_port_serves_it_by_tls_and_both_ports_suggest_commands_with_tls(serve, page, tmp_path):
    certificate(tmp_path, "IP:127.0.0.1")
    server, trust = serve("--tls-cert", tmp_path / "pem", "--tls-key", tmp_path / "key"), str(tmp_path / "pem")
    run(BINARY, "--addr", server.address, "--ca-cert", trust, "create", "private")
    for console in (f"https://{server.address}/", f"http://127.0.0.1:{server.admin_port}/"):
        page.goto(console)
        expect(page.locator("tbody a")).to_have_text(["private"])
        for way in page.locator("details pre").all_text_contents():
            assert f"https://{server.address}" in way
            assert "private" in run("bash", "-ec", way, env=with_binary(OFTENER_CA_CERT=trust, CURL_CA_BUNDLE=trust))
