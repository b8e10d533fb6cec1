//! Wrong requests get the right code and a message that names the cause, and change nothing.

use oftener::client::{Code, ImportMode};
use oftener::sketch::{Size, Sketch};
use tonic::Status;
use tonic_types::StatusExt;

use super::server::export;
use super::*;

#[track_caller]
fn refused<T: std::fmt::Debug>(outcome: Result<T, Status>, code: Code, phrase: &str) {
    let status = outcome.unwrap_err();
    assert!(
        status.code() == code && status.message().contains(phrase),
        "wanted {code:?} with {phrase:?}, got {status:?}"
    );
    assert_eq!(status.get_details_error_info().unwrap().domain, "oftener");
    assert!(code != Code::InvalidArgument || status.get_details_bad_request().is_some());
}

#[tokio::test]
async fn wrong_names_and_settings_create_nothing() {
    use pb::settings::Size::{Accuracy, MemoryBytes, Shape};
    let server = Server::start();
    let stub = stub(&server).await;
    let create = async |parent: &str, sketch_id: &str, sketch| {
        let request = pb::CreateSketchRequest {
            parent: parent.into(),
            sketch_id: sketch_id.into(),
            sketch: Some(sketch),
            ..Default::default()
        };
        stub.clone().create_sketch(request).await
    };
    let long = "x".repeat(513);
    let names = [
        ("default", "a", "tenants/{tenant}"),
        ("tenants/a/b", "a", "'/'"),
        ("tenants/a", "", "1 to 512"),
        ("tenants/a", &long, "513"),
    ];
    for (parent, id, phrase) in
        names.into_iter().chain([("tenants/a", "..", "begin"), ("tenants/a", "a\x1b[2J", r"'\u{1b}'")])
    {
        refused(create(parent, id, pb::Sketch::default()).await, Code::InvalidArgument, phrase);
    }

    let sized = |size| pb::Settings { size: Some(size), ..Default::default() };
    let settings = [
        (sized(MemoryBytes(0)), "memory must be from 536"),
        (sized(MemoryBytes(u64::MAX)), "to 4294967296 bytes"),
        (sized(Shape(pb::Shape { width: 0, depth: 1 })), "width"),
        (sized(Shape(pb::Shape { width: u32::MAX, depth: 32 })), "width"),
        (sized(Shape(pb::Shape { width: u32::MAX, depth: u32::MAX })), "depth"),
        (sized(Accuracy(pb::Accuracy { epsilon: f64::NAN, delta: 0.1 })), "epsilon"),
        (sized(Accuracy(pb::Accuracy { epsilon: 0.1, delta: 0.0 })), "delta"),
        (pb::Settings { top_k: Some(1000), ..sized(MemoryBytes(4096)) }, "lower top_k"),
        (pb::Settings { top_k: Some(u32::MAX), ..Default::default() }, "top_k"),
        (pb::Settings { key_bytes: Some(u32::MAX), top_k: Some(5), ..Default::default() }, "key_bytes"),
        (pb::Settings { key_bytes: Some(0), ..Default::default() }, "key_bytes"),
        (pb::Settings { kind: 99, ..Default::default() }, "kind"),
    ];
    let ttl = |seconds, nanos| {
        (pb::Sketch { ttl: Some(prost_types::Duration { seconds, nanos }), ..Default::default() }, "ttl")
    };
    let others = [
        ttl(0, 0),
        ttl(-1, 0),
        ttl(i64::MAX, 999_999_999),
        ttl(1, i32::MIN),
        (pb::Sketch { durability: 7, ..Default::default() }, "durability"),
    ];
    for (sketch, phrase) in settings
        .map(|(settings, phrase)| (pb::Sketch { settings: Some(settings), ..Default::default() }, phrase))
        .into_iter()
        .chain(others)
    {
        refused(create("tenants/default", "a", sketch).await, Code::InvalidArgument, phrase);
    }
    assert_eq!(server.client().await.list().await.unwrap().sketches, []);

    create("tenants/default", "a", pb::Sketch::default()).await.unwrap();
    refused(create("tenants/default", "a", pb::Sketch::default()).await, Code::AlreadyExists, "sketches/a");
}

#[tokio::test]
async fn wrong_batches_count_nothing_and_leave_the_connection_working() {
    let (server, client, kinds) = with_every_kind(Settings::default()).await;
    let mut stub = stub(&server).await;
    for kind in kinds {
        let with = |batch| pb::InsertRequest { batch: Some(batch), ..insert_request(kind, &[], &[]) };
        let packed = |text: &str, lengths: &[u32]| pb::KeyBatch {
            packed_keys: text.into(),
            packed_lengths: lengths.into(),
            ..Default::default()
        };
        let requests = [
            (insert_request(kind, &["a", &"x".repeat(65_536), "b"], &[]), "entry 1 has a key of 65536 bytes"),
            (insert_request(kind, &["a", "b"], &[1]), "2 keys and 1 weights"),
            (insert_request(kind, &vec![""; 100_001], &[]), "more than 100000"),
            (with(packed("abc", &[1, 1])), "add up to 2"),
            (with(packed("a", &[1, u32::MAX])), "entry 1"),
            (with(pb::KeyBatch { keys: vec!["a".into()], ..packed("b", &[1]) }), "one or the other"),
            (
                pb::InsertRequest { request_id: "x".repeat(129), ..insert_request(kind, &["a"], &[]) },
                "request_id",
            ),
            (pb::InsertRequest { sequence: 1, ..insert_request(kind, &["a"], &[]) }, "request_id"),
            (
                pb::InsertRequest { name: kind.into(), ..insert_request(kind, &["a"], &[]) },
                "tenants/{tenant}/sketches/{sketch}",
            ),
        ];
        for (request, phrase) in requests {
            refused(stub.insert(request).await, Code::InvalidArgument, phrase);
        }
        refused(
            stub.insert(with(packed(&"x".repeat(4 << 20), &[]))).await,
            Code::ResourceExhausted,
            "the limit is 4194304",
        );
        stub.insert(with(packed("abb", &[1, 2]))).await.unwrap();
        assert_eq!(estimates(&client, kind, ["a", "bb", "b"]).await, [1, 1, 0]);
    }
    refused(stub.insert(insert_request("absent", &["a"], &[])).await, Code::NotFound, "sketches/absent");
}

#[tokio::test]
async fn wrong_pages_updates_and_questions_are_refused() {
    let (server, _client, _) = with_every_kind(Settings::default().top_k(0)).await;
    server.ok("tenant create other", "");
    let mut stub = stub(&server).await;
    let list = |parent: &str, page_size, page_token: &str| pb::ListSketchesRequest {
        prefix: String::new(),
        contains: String::new(),
        parent: parent.into(),
        page_size,
        page_token: page_token.into(),
    };
    let token =
        stub.list_sketches(list("tenants/default", 1, "")).await.unwrap().into_inner().next_page_token;
    for request in [
        list("tenants/default", 1, "junk"),
        list("tenants/default", 1, &token[..token.len() - 1]),
        list("tenants/other", 1, &token),
    ] {
        refused(stub.list_sketches(request).await, Code::InvalidArgument, "page_token");
    }
    refused(stub.list_sketches(list("tenants/default", -1, "")).await, Code::InvalidArgument, "page_size");

    let sketch = Some(pb::Sketch { name: resource("cms"), ..Default::default() });
    let update_mask = Some(prost_types::FieldMask { paths: vec!["settings".into()] });
    refused(
        stub.update_sketch(pb::UpdateSketchRequest { sketch, update_mask, ..Default::default() }).await,
        Code::InvalidArgument,
        "only durability, ttl, settings.memory_bytes, settings.top_k and",
    );
    refused(
        stub.top_k(pb::TopKRequest { name: resource("cms"), k: 1, ..Default::default() }).await,
        Code::FailedPrecondition,
        "top_k 0",
    );
    let product = pb::InnerProductRequest { name: resource("compact"), other: resource("compact") };
    refused(stub.inner_product(product).await, Code::FailedPrecondition, "use cms or count-sketch");
    refused(
        stub.get_sketch(pb::GetSketchRequest { name: "x".repeat(200_000), period: None }).await,
        Code::ResourceExhausted,
        "the limit is 131072",
    );
}

#[tokio::test]
async fn a_merge_of_unlike_sketches_names_the_difference_and_changes_nothing() {
    let (_server, client, _) = with_every_kind(Settings::default()).await;
    let base = Settings::default().kind(Kind::Bubble);
    client.create("like", base).await.unwrap();
    client.insert("like", &weighted([("a", i64::MAX / 2 + 1)])).await.unwrap();
    let before = export(&client, "bubble").await;
    let unlike = [
        ("kind", base.kind(Kind::Cms)),
        ("seed", base.seed(1)),
        ("memory", base.memory(1 << 19)),
        ("top_k", base.top_k(10)),
        ("key_bytes", base.key_bytes(10)),
        ("distinct", base.distinct(true)),
        ("sizing", base.size(Size::Shape { width: 9, depth: 3 })),
    ];
    for (parameter, settings) in unlike {
        client.create("unlike", settings).await.unwrap();
        for destination in ["bubble", "new"] {
            let error = client.merge(destination, &[("like", 1), ("unlike", 1)]).await.unwrap_err();
            assert!(
                error.code() == Code::FailedPrecondition
                    && error.to_string().contains(&format!("differ in {parameter}")),
                "{error}"
            );
        }
        client.delete("unlike").await.unwrap();
    }
    let wrong: [(&[(&str, i64)], Code); 6] = [
        (&[], Code::InvalidArgument),
        (&[("like", 0); 257], Code::InvalidArgument),
        (&[("bubble", 1)], Code::InvalidArgument),
        (&[("like", 1), ("absent", 1)], Code::NotFound),
        (&[("like", -1)], Code::FailedPrecondition),
        (&[("like", 1), ("like", 1)], Code::OutOfRange),
    ];
    for (sources, code) in wrong {
        assert_eq!(client.merge("bubble", sources).await.unwrap_err().code(), code, "{sources:?}");
    }
    assert!(export(&client, "bubble").await == before);
    assert_eq!(client.describe("new").await.unwrap_err().code(), Code::NotFound);
}

#[tokio::test]
async fn a_wrong_import_says_why_and_leaves_the_sketch_alone() {
    let (_server, client, kinds) = with_every_kind(Settings::default()).await;
    for kind in kinds {
        client.insert(kind, &weighted([("a", 1)])).await.unwrap();
        let whole = Sketch::empty(client.describe(kind).await.unwrap().spec).unwrap().to_bytes();
        let flipped = |at: usize| [&whole[..at], &[whole[at] ^ 2], &whole[at + 1..]].concat();
        let imports = [
            (Vec::new(), "cut short"),
            (b"hello".to_vec(), "does not begin as an export"),
            (whole[..whole.len() - 1].to_vec(), "cut short"),
            ([&whole[..], b"x"].concat(), "bytes after its end"),
            (flipped(8), "format version is 3"),
            (flipped(20), "checksum of its header"),
            (flipped(whole.len() - 100), "checksum of its counters"),
        ];
        for (bytes, phrase) in imports {
            let error =
                client.import(kind, std::io::Cursor::new(bytes), ImportMode::Replace).await.unwrap_err();
            assert!(error.code() == Code::InvalidArgument && error.to_string().contains(phrase), "{error}");
        }
        assert_eq!(estimates(&client, kind, ["a"]).await, [1]);
    }
}
