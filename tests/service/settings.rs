//! Flags, variables and the file of settings.

use super::certificates::Authority;
use super::*;

#[test]
fn a_flag_goes_before_a_variable_and_that_before_the_file() {
    for (flags, variable, used) in [
        (&[][..], None, "of-file"),
        (&[], Some("of-variable"), "of-variable"),
        (&["--data-dir", "of-flag"], Some("of-variable"), "of-flag"),
    ] {
        let mut server = Server::stopped(&[&["--config", "oftener.toml"], flags].concat());
        let settings = "\u{feff}data_dir = 'of-file'\r\nmax-memory = 2000000 # bytes\r\nlog-format = \"json\"\r\nmetrics = false\r\n";
        std::fs::write(server.home.path().join("oftener.toml"), settings).unwrap();
        server.variables.extend(variable.map(|dir| ("OFTENER_DATA_DIR", dir.into())));
        // Kubernetes sets these for a Service named oftener.
        server
            .variables
            .extend(["OFTENER_PORT_7411_TCP", "OFTENER_SERVICE_HOST"].map(|name| (name, "x".into())));
        server.restart();
        let dirs = ["of-file", "of-variable", "of-flag"]
            .into_iter()
            .filter(|dir| server.home.path().join(dir).exists());
        assert_eq!(dirs.collect::<Vec<_>>(), [used]);
        server.fails("create s --memory 3MB", "", &["--max-memory"]);
        assert!(server.http("/metrics").starts_with("HTTP/1.0 404"));
        assert!(
            server
                .log()
                .lines()
                .all(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["message"].is_string())
        );
    }
}

#[test]
fn an_unknown_or_invalid_setting_stops_the_start_and_is_named() {
    let server = Server::stopped(&[]);
    let home = server.home.path();
    ["one", "two"].into_iter().for_each(|name| Authority::new(name).write(home, name));
    std::fs::write(home.join("weak"), "hunter2\n").unwrap();
    for (flags, variable, file, phrases) in [
        (
            "",
            None,
            "max-memroy = '1GiB'",
            &["oftener.toml", "\"max-memroy\" is not a setting", "max-memory"][..],
        ),
        ("", None, "[tls]\ncert = 'x'", &["\"tls\" is not a setting"]),
        (
            "--max-memory 1GiB",
            None,
            "max-memory = 'lots'",
            &["oftener.toml", "max-memory cannot be \"lots\"", "64KiB"],
        ),
        ("", None, "log-format = 'xml'", &["log-format cannot be"]),
        ("", None, "oracle = ['a']", &["oracle must be a string"]),
        ("", None, "data-dir = 'a'\ndata_dir = 'b'", &["given twice"]),
        ("", None, "\n\nmetrics true", &["line 3 is not TOML"]),
        ("", Some(("OFTENER_MAX_MEMROY", "1GiB")), "", &["OFTENER_MAX_MEMROY is not a setting"]),
        ("", Some(("OFTENER_STALL_TIMEOUT", "soon")), "", &["OFTENER_STALL_TIMEOUT is not valid"]),
        ("", Some(("OFTENER_LOG", "verbose")), "", &["OFTENER_LOG is not valid"]),
        (
            "",
            Some(("OTEL_EXPORTER_OTLP_ENDPOINT", "127.0.0.1:4317")),
            "",
            &["OTEL_EXPORTER_OTLP_ENDPOINT must be a URL"],
        ),
        (
            "--listen 0.0.0.0:0",
            None,
            "",
            &["needs authentication", "--admin-token-file", "--allow-anonymous"],
        ),
        ("--allow-anonymous", None, "admin-token-file = 'weak'", &["give one"]),
        ("--admin-token-file weak", None, "", &["weak", "at least 16 characters"]),
        ("--admin-token-file absent", None, "", &["cannot read absent"]),
        ("--tls-cert one.crt", None, "", &["--tls-key"]),
        ("--tls-client-ca one.ca", None, "", &["needs --tls-cert"]),
        ("--tls-cert one.crt --tls-key two.key", None, "", &["two.key", "does not go with"]),
        ("--tls-cert one.key --tls-key one.key", None, "", &["not a certificate in PEM"]),
    ] {
        std::fs::write(home.join("oftener.toml"), file).unwrap();
        let mut command =
            server.command(["serve", "--config", "oftener.toml"].into_iter().chain(flags.split_whitespace()));
        // If it went on, it would fail here, and not serve for ever.
        let output = command
            .envs(variable)
            .env("OFTENER_ADMIN_LISTEN", "nowhere")
            .env("OFTENER_LISTEN", "127.0.0.1:0")
            .output()
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success()
                && phrases.iter().all(|phrase| said.contains(phrase))
                && !said.contains("hunter2"),
            "{said}"
        );
    }
    assert!(!server.data_dir().exists());
}

#[tokio::test]
async fn a_backup_is_restored_where_the_flags_say_whatever_cluster_the_environment_names() {
    let mut server = Server::start();
    server.ok("create words", "");
    server.ok("admin backup all.backup", "");
    let restore = "admin restore all.backup --data-dir restored";
    for of_cluster in ["--nats nats://127.0.0.1:1", "--cluster other"] {
        server.fails(&format!("{restore} {of_cluster}"), "", &["--data-dir", "cannot go with"]);
    }

    let variables = [("OFTENER_NATS", "nats://127.0.0.1:1"), ("OFTENER_CLUSTER", "other")];
    let output = server.command(restore.split(' ')).envs(variables).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    server.flags = vec!["--data-dir=restored".into()];
    server.restart();
    assert_eq!(server.client().await.list().await.unwrap().sketches.len(), 1);
}
