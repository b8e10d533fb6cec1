//! Keeping models: who owns them, what pins them, and what is refused without ONNX Runtime.

use oftener::client::Code;

use super::oracle::{MODEL, equip, history, model, train};
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_model_belongs_to_its_tenant_and_survives_kills_stops_and_backups() {
    let mut server = Server::start();
    let client = server.client().await;
    // Too large for one log record, and for a shelf.
    let large = train([&history()], "--steps 1 --rows 2400000");
    let pushed =
        [client.push_model("large", &large).await.unwrap(), client.push_model(MODEL, model()).await.unwrap()];
    assert_eq!(pushed[0].size_bytes, large.len() as u64);
    create(&client, "s", Kind::Lcms, Settings::default()).await;
    let stranger = server.tenant("default-2", Default::default()).await.0;
    assert_eq!(stranger.list_models().await.unwrap(), []);
    assert_eq!(stranger.describe_model(MODEL).await.unwrap_err().reason(), Some("MODEL_NOT_FOUND"));

    for round in 1..=3 {
        match round {
            1 => server.kill(),
            2 => assert!(tokio::task::block_in_place(|| server.stop()).success()),
            _ => {
                assert!(server.ok("admin backup all", "").contains("1 sketches and 2 models"));
                server.kill();
                std::fs::remove_dir_all(server.data_dir()).unwrap();
                server.ok("admin restore all", "");
            }
        }
        server.restart();
        assert_eq!(client.list_models().await.unwrap(), pushed);
        assert_eq!(client.list().await.unwrap().sketches.len(), 1);
        assert_eq!(
            client.insert_and_query("s", &weighted([("a", 1)])).await.unwrap().estimates[0].estimate,
            round
        );
    }
}

#[tokio::test]
async fn a_model_in_use_is_neither_deleted_nor_replaced() {
    let server = Server::start();
    let (client, other) = (server.client().await, train([&history()], "--steps 2"));
    create(&client, "s", Kind::OptLcms, Settings::default()).await;
    client.merge("copy", &[("s", 1)]).await.unwrap();
    client.push_model("twin", model()).await.unwrap();
    client.delete_model("twin").await.unwrap();
    for user in ["copy", "s"] {
        for error in [
            client.delete_model(MODEL).await.unwrap_err(),
            client.push_model(MODEL, &other).await.unwrap_err(),
        ] {
            assert_eq!((error.code(), error.reason()), (Code::FailedPrecondition, Some("MODEL_IN_USE")));
            assert!(error.to_string().contains(&resource(user)), "{error}");
        }
        client.push_model(MODEL, model()).await.unwrap();
        client.delete(user).await.unwrap();
    }
    assert_eq!(client.push_model(MODEL, &other).await.unwrap().size_bytes, other.len() as u64);
    client.delete_model(MODEL).await.unwrap();
    assert_eq!(client.delete_model(MODEL).await.unwrap_err().code(), Code::NotFound);
}

#[tokio::test]
async fn of_a_create_and_a_delete_of_its_model_that_race_only_one_succeeds() {
    let server = Server::start();
    let client = server.client().await;
    race::until_both_orders_occur(async |pauses| {
        let new = equip(&client, Kind::OptLcms, Settings::default().memory(4 << 10)).await;
        let (created, deleted) = tokio::join!(
            race::after(pauses[0], client.create("s", new)),
            race::after(pauses[1], client.delete_model(MODEL))
        );
        assert_ne!(created.is_ok(), deleted.is_ok(), "{created:?}, {deleted:?}");
        assert_eq!(client.delete("s").await.is_ok(), created.is_ok());
        created.is_ok()
    })
    .await;
}

#[tokio::test]
async fn models_count_against_memory_and_are_limited_in_number() {
    let server = Server::start_with(&["--max-memory", &(3 * model().len()).to_string()]);
    let client = server.client().await;
    for name in ["a", "b"] {
        client.push_model(name, model()).await.unwrap();
    }
    assert_eq!(client.push_model("c", model()).await.unwrap_err().code(), Code::ResourceExhausted);
    let sketch = Settings::default().memory(model().len() as u64);
    assert_eq!(client.create("s", sketch).await.unwrap_err().code(), Code::ResourceExhausted);
    client.delete_model("b").await.unwrap();
    client.create("s", sketch).await.unwrap();

    let server = Server::start();
    let client = server.client().await;
    for number in 0..=100 {
        let pushed = client.push_model(&number.to_string(), model()).await;
        assert_eq!(
            pushed.err().map(|error| error.code()),
            (number == 100).then_some(Code::ResourceExhausted)
        );
    }
}

#[tokio::test]
async fn files_that_are_no_models_are_refused_with_the_reason() {
    let server = Server::start();
    let client = server.client().await;
    let patched = |old: &[u8], new: &[u8]| {
        let at = model().windows(old.len()).rposition(|window| window == old).unwrap();
        [&model()[..at], new, &model()[at + new.len()..]].concat()
    };
    // The graph, with a million empty nodes.
    let bomb = [&[0x3a, 0x80, 0x89, 0x7a][..], &[0x0a, 0].repeat(1_000_000)].concat();
    for (file, phrase) in [
        (Vec::new(), "not an ONNX file"),
        (b"one key\nanother\n".to_vec(), "not an ONNX file"),
        (model()[..model().len() / 2].to_vec(), "cut short"),
        (vec![0; (32 << 20) + 1], "too large"),
        (bomb, "too large"),
        (patched(b"ngrams", b"tokens"), "has the input `tokens`, int64 [N, 24]"),
        (patched(b"output_bias", b"output_bias\x4a\x04\x00\x00\xc0\x7f"), "gives NaN"),
    ] {
        let error = client.push_model("m", &file).await.unwrap_err();
        assert!(
            error.reason() == Some("INVALID_MODEL") && error.to_string().contains(phrase),
            "{phrase}: {error}"
        );
    }

    let mut stub = pb::model_service_client::ModelServiceClient::new(channel(&server).await);
    for size_bytes in [model().len() as u64 + 1, model().len() as u64 - 1] {
        let piece = pb::PushModelRequest {
            name: "tenants/default/models/m".into(),
            size_bytes,
            data: model().into(),
            ..Default::default()
        };
        assert_eq!(
            stub.push_model(tokio_stream::iter([piece])).await.unwrap_err().code(),
            Code::InvalidArgument
        );
    }
    assert_eq!(client.list_models().await.unwrap(), []);

    // With one operator changed it is no longer ours, whatever it calls itself.
    let server = Server::start_with(&["--onnx-runtime", "absent.so"]);
    server.fails("model push m -", patched(b"Relu", b"Tanh"), &["needs ONNX Runtime", "--onnx-runtime"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sketch_whose_model_is_damaged_answers_degraded_until_it_is_pushed_again() {
    let mut server = Server::start();
    let client = server.client().await;
    create(&client, "s", Kind::OptLcms, Settings::default()).await;
    client.insert("s", &weighted([("a", 7)])).await.unwrap();
    server.kill();
    for (path, _) in super::server::files(&server.data_dir().join("log")) {
        let mut log = std::fs::read(&path).unwrap();
        let at = log.windows(15).position(|window| window == b"oftener-ngram-1");
        at.into_iter().for_each(|at| log[at] ^= 1);
        std::fs::write(path, log).unwrap();
    }
    server.restart();

    assert_eq!(client.describe_model(MODEL).await.unwrap_err().code(), Code::DataLoss);
    assert_eq!(client.insert("s", &weighted([("a", 1)])).await.unwrap_err().reason(), Some("MODEL_MISSING"));
    assert!(client.describe("s").await.unwrap().warnings[0].contains("push that file"));
    let ask = async || client.query("s", &weighted([("a", 1)])).await.unwrap()[0];
    assert!(ask().await.degraded && ask().await.estimate == 7);
    client.push_model(MODEL, model()).await.unwrap();
    assert!(!ask().await.degraded && ask().await.estimate == 7);
}
