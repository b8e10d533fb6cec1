//! The public surface, line by line beside the lists in this folder. A line may be added there, and never taken away.

#[path = "../support/resp.rs"]
mod resp;
#[path = "../support/server.rs"]
mod server;
#[path = "../support/http.rs"]
mod web;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use server::Server;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// With `OFTENER_TEST_EXTEND` set, what is new is added to the list.
#[track_caller]
fn hold(list: &str, found: BTreeSet<String>) {
    let path = Path::new(ROOT).join("tests/surface").join(list);
    let promised: BTreeSet<String> = fs::read_to_string(&path).unwrap().lines().map(Into::into).collect();
    let lost: Vec<_> = promised.difference(&found).collect();
    assert!(lost.is_empty(), "programs may rely on these: {lost:#?}");
    if std::env::var_os("OFTENER_TEST_EXTEND").is_some() {
        return fs::write(path, String::from_iter(found.iter().map(|line| format!("{line}\n")))).unwrap();
    }
    let new: Vec<_> = found.difference(&promised).collect();
    assert!(new.is_empty(), "to promise these for good, run again with OFTENER_TEST_EXTEND=1: {new:#?}");
}

#[test]
fn public_rust_items() {
    let mut doc = Command::new(env!("CARGO"));
    doc.args(["doc", "--locked", "--no-deps", "--lib"]).current_dir(ROOT);
    // Cargo has set them for this test, and ring's build script would take them for a change.
    let is_watched =
        |name: &str| ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"].iter().any(|start| name.starts_with(start));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_watched)) {
        doc.env_remove(name);
    }
    assert!(doc.env("RUSTDOC", format!("{ROOT}/tests/surface/rustdoc")).status().unwrap().success());
    let json = Path::new(env!("CARGO_TARGET_TMPDIR")).join("../doc/oftener.json");
    let api = public_api::Builder::from_rustdoc_json(json).omit_blanket_impls(true).build().unwrap();
    // Of the traits that the compiler gives, the others come and go with its versions.
    let is_incidental =
        |line: &String| ["Freeze", "Unpin", "UnwindSafe", "!core::"].iter().any(|name| line.contains(name));
    hold("rust.txt", api.items().map(ToString::to_string).filter(|line| !is_incidental(line)).collect());
}

/// Every command below this one, with its flags, their variables and their choices.
fn add_commands(unused: &Server, command: &str, found: &mut BTreeSet<String>) {
    let help = unused.ok(format!("{command} -h").trim_start(), "");
    let mut flag = String::new();
    for (heading, section) in help.split("\n\n").filter_map(|section| section.split_once(":\n")) {
        for line in section.lines().map(str::trim) {
            if heading == "Commands" && !line.starts_with("help ") {
                let command = format!("{command} {}", line.split(' ').next().unwrap());
                found.insert(command.trim_start().into());
                add_commands(unused, &command, found);
            } else if heading.to_lowercase().contains("options") {
                let mut add = |part: &str| found.insert(format!("{command} {part}").trim_start().into());
                for name in line.split([' ', ',']).take_while(|word| word.is_empty() || word.starts_with('-'))
                {
                    if !name.is_empty() {
                        flag = name.into();
                        add(name);
                    }
                }
                let after =
                    |label| line.split_once(label).and_then(|(_, rest)| rest.split([']', '=']).next());
                for value in after("[env: ")
                    .into_iter()
                    .chain(after("[possible values: "))
                    .flat_map(|list| list.split(", "))
                {
                    add(&format!("{flag} {value}"));
                }
            }
        }
    }
}

#[test]
fn commands_and_flags() {
    let mut found = BTreeSet::new();
    add_commands(&Server::stopped(&[]), "", &mut found);
    // The flags that every command takes are listed once.
    let global: Vec<_> =
        found.iter().filter(|line| line.starts_with('-')).map(|line| format!(" {line}")).collect();
    found.retain(|line| !global.iter().any(|flag| line.ends_with(flag)));
    hold("flags.txt", found);
}

fn add_fields(path: &str, value: &Value, found: &mut BTreeSet<String>) {
    for (field, inner) in value.as_object().into_iter().flatten() {
        found.insert(format!("{path}.{field}"));
        add_fields(&format!("{path}.{field}"), inner, found);
    }
    value.as_array().into_iter().flatten().for_each(|item| add_fields(&format!("{path}[]"), item, found));
}

#[test]
fn json_fields() {
    let (mut server, mut found) = (Server::start(), BTreeSet::new());
    let keys: String =
        (1..=1000).flat_map(|turn| 1..=1000 / turn).map(|rank| format!("key-{rank}\n")).collect();
    fs::write(server.home.path().join("keys"), keys).unwrap();
    let mut run = |server: &Server, command: &str, arguments: &str| {
        for line in server.ok(format!("--json {command} {arguments}").trim_end(), b"\xff\n").lines() {
            add_fields(&format!("{command} "), &serde_json::from_str(line).unwrap(), &mut found);
        }
    };
    for (command, arguments) in [
        ("train oracle", "keys --out m.onnx --steps 60 --rows 256 --hidden 4"),
        ("train next-arrival", "keys --out n.onnx --window 500 --steps 5 --hidden 4"),
        ("train meta", "--out meta.onnx --steps 2"),
        ("model push", "m m.onnx"),
        ("model list", ""),
        ("model eval", "m.onnx keys"),
        ("model score", "m.onnx keys"),
        ("create", "s --memory 8KiB"),
        ("insert", "s --raw"),
        ("insert", "s --raw --cursor c"),
        ("cursors", "s"),
        ("query", "s --keys - --raw"),
        ("top", "s"),
        ("create", "g --groups 2 --window 1h --rollup 1h:1d"),
        ("insert", "g keys --no-header --column 1 --group-column 1"),
        ("describe", "g --from -1h"),
        ("groups", "g"),
        ("query", "g key-1 --group key-1 --from -1h"),
        ("top", "g --rising"),
        ("series", "g"),
        ("series", "g key-1 --group key-1"),
        ("create", "learned --kind lcms --memory 4KiB --model m --sample keys"),
        ("describe", "learned"),
        ("create", "learning --kind lcms --window 1h"),
        ("describe", "learning"),
        ("tenant create", "t"),
        ("token create", "t"),
        ("eval", "keys --memory 16KiB"),
        ("demo", "keys"),
        ("bench", "--duration 100ms"),
        ("admin backup", "backup"),
    ] {
        run(&server, command, arguments);
    }
    assert!(server.stop().success());
    run(&server, "admin check", "");
    hold("json.txt", found);
}

#[tokio::test]
async fn http_routes_and_fields() {
    let (server, mut found) = (Server::start(), BTreeSet::new());
    let document = web::Http::connect(&server.address).await.get("/v1/openapi.json").await.ok();
    let members = |value: &Value| value.as_object().cloned().unwrap_or_default();
    for (path, item) in members(&document["paths"]) {
        for (method, operation) in members(&item) {
            let route = format!("{} {path}", method.to_uppercase());
            let parameters = operation["parameters"].as_array().into_iter().flatten();
            found.extend(
                parameters.map(|one| format!("{route} {} {}", one["in"], one["name"]).replace('"', "")),
            );
            let successes =
                members(&operation["responses"]).into_iter().filter(|(status, _)| status.starts_with('2'));
            for (side, body) in successes.chain([("takes".into(), operation["requestBody"].clone())]) {
                found.extend(members(&body["content"]).keys().map(|media| format!("{route} {side} {media}")));
            }
        }
    }
    for (name, schema) in members(&document["components"]["schemas"]) {
        found.extend(members(&schema["properties"]).keys().map(|field| format!("{name}.{field}")));
    }
    hold("http.txt", found);
}

#[test]
fn redis_commands_and_fields() {
    let mut server = Server::stopped(&[]).with_redis();
    server.restart();
    let mut redis = resp::Connection::open(&server.redis_address).unwrap();
    let items =
        |reply| if let resp::Reply::Array(items) = reply { items } else { panic!("{reply} is no array") };
    let name = |reply: &resp::Reply| reply.to_string().trim_start_matches('+').to_owned();
    let commands = items(redis.call(["COMMAND"])).into_iter();
    let mut found = BTreeSet::from_iter(commands.map(|command| name(&items(command)[0]).to_uppercase()));
    // Each line has every option of its command.
    for line in [
        "OFTENER.CREATE own KIND compact MEMORY 1MiB TOPK 10 WINDOW 1h PANES 6 ROLLUP 1h:1d TTL 1d DURABILITY async",
        "OFTENER.QUERY own SPAN 5m ITEMS a",
        "OFTENER.QUERY own FROM -2h TO -1h ITEMS a",
        "OFTENER.TOP own K 3 SPAN 5m",
        "OFTENER.TOP own FROM -2h TO -1h",
        "CMS.INITBYDIM cms 100 4 CELL_SIZE 4",
        "CMS.INITBYPROB other 0.01 0.01 CELL_SIZE 4",
        "CMS.MERGE cms 1 cms WEIGHTS 2",
        "TOPK.RESERVE topk 3",
        "TOPK.LIST topk WITHCOUNT",
    ] {
        let (reply, (command, arguments)) = (redis.say(line), line.split_once(' ').unwrap());
        assert!(!reply.starts_with('-'), "{line}: {reply}");
        let options = arguments.split(' ').filter(|word| word.starts_with(char::is_uppercase));
        found.extend(options.map(|option| format!("{command} {option}")));
    }
    for (command, key) in
        [("OFTENER.INFO", "own"), ("OFTENER.TOP", "own"), ("CMS.INFO", "cms"), ("TOPK.INFO", "topk")]
    {
        let fields = items(redis.call([command, key])).into_iter().step_by(2);
        found.extend(fields.map(|field| format!("{command} .{}", name(&field))));
    }
    hold("redis.txt", found);
}

#[test]
fn chart_values() {
    fn add_values(path: &str, schema: &Value, found: &mut BTreeSet<String>) {
        for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
            found.insert(format!("{path}{name}"));
            add_values(&format!("{path}{name}."), inner, found);
        }
    }
    let (schema, mut found) =
        (fs::read(format!("{ROOT}/helm/oftener/values.schema.json")).unwrap(), BTreeSet::new());
    add_values("", &serde_json::from_slice(&schema).unwrap(), &mut found);
    hold("values.txt", found);
}
