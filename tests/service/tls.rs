//! TLS and mutual TLS, with certificates that change.

use oftener::client::Tls;

use super::certificates::Authority;
use super::server::wait_until;
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn certificates_are_reloaded_without_breaking_connections_and_half_a_pair_changes_nothing() {
    let mut server = Server::stopped(&["--tls-cert", "server.crt", "--tls-key", "server.key"]);
    let (home, [old, new]) = (server.home.path().to_owned(), ["old", "new"].map(Authority::new));
    old.write(&home, "server");
    new.write(&home, "new");
    server.restart();
    let client =
        Client::connect_with_tls(&server.address, Tls::default().authority(old.pem())).await.unwrap();
    client.create("s", Settings::default()).await.unwrap();
    server.fails("list", "", &["takes only TLS"]);
    server.fails("list --ca-cert new.ca", "", &["invalid peer certificate"]);
    server.fails("list --ca-cert server.ca --server-name elsewhere", "", &["not valid for name"]);

    std::fs::rename(home.join("new.crt"), home.join("server.crt")).unwrap();
    wait_until("half a pair has been refused", || server.log().contains("does not go with the certificate"));
    server.ok("list --ca-cert server.ca", "");
    std::fs::rename(home.join("new.key"), home.join("server.key")).unwrap();
    wait_until("the new certificate is used", || server.run("list --ca-cert new.ca", "").status.success());
    server.fails("list --ca-cert server.ca", "", &["invalid peer certificate"]);
    client.insert("s", &weighted([("a", 1)])).await.unwrap();
}

#[test]
fn mutual_tls_takes_only_clients_of_its_authority_and_they_still_need_tokens() {
    let mut server = Server::secured(&[
        "--tls-cert",
        "server.crt",
        "--tls-key",
        "server.key",
        "--tls-client-ca",
        "client.ca",
    ]);
    ["server", "client", "stranger"]
        .into_iter()
        .for_each(|name| Authority::new(name).write(server.home.path(), name));
    server.restart();
    // A caller that never shakes hands holds up nobody.
    let _silent = std::net::TcpStream::connect(&server.address).unwrap();
    let showing = |name| format!("list --ca-cert server.ca --client-cert {name}.crt --client-key {name}.key");
    server.ok(&(showing("client") + " --token-file admin-tokens"), "");
    server.fails(&showing("client"), "", &["needs a token"]);
    server.fails(&(showing("stranger") + " --token-file admin-tokens"), "", &["UNAUTHENTICATED", "alert"]);
    server.fails("list --ca-cert server.ca --token-file admin-tokens", "", &["CertificateRequired"]);
}
