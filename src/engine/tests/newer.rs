//! What a newer version has written, as after a rollback, stops the work and is left as it is.

use bytes::Bytes;

use super::*;
use crate::engine::offline;
use crate::engine::record::{Action, Record};
use crate::engine::state::Attributes;
use crate::engine::transfer::Capture;
use crate::storage::{Records, frame};

const ATTRIBUTES: Attributes = Attributes { durability: Durability::Sync, created: 1, expires: None };

#[track_caller]
fn assert_refused(disk: &SimulatedDisk, what: &str) {
    let before = disk.image();
    let outcomes =
        [open(disk).err(), offline::check(disk).err(), offline::salvage(Arc::new(disk.clone())).err()];
    for outcome in outcomes {
        assert!(matches!(outcome, Some(OpenError::Unknown { .. })), "{what}: {outcome:?}");
    }
    assert!(disk.image() == before, "{what}");
}

fn record(action: Action, bulk: &[u8]) -> Vec<u8> {
    let mut payload = Vec::new();
    Record { action, receipt: None }.write(&[bulk], &mut payload);
    payload
}

/// An export whose version is 99.
fn newer_export() -> Vec<u8> {
    let mut export = holding(&small(Kind::Compact), 1).to_bytes();
    export[8] = 99;
    export
}

#[tokio::test]
async fn a_record_that_is_intact_but_not_understood() {
    let (mut spec, mut negative) = (Vec::new(), Vec::new());
    empty(&small(Kind::Cms)).spec().encode(&mut spec);
    spec[0] = 99;
    Record::write_insert(
        &Batch::from_weighted([("a", -1)]).unwrap(),
        Default::default(),
        None,
        &mut negative,
    );
    let cases = [
        ("a new variant", "default/a", vec![99, 0]),
        ("a new field", "default/a", record(Action::Update(ATTRIBUTES), &[1])),
        ("a new kind", "default/b", record(Action::PutEmpty(ATTRIBUTES), &spec)),
        ("a new export", "default/b", record(Action::Part { is_first: true }, &newer_export())),
        ("an insert that this version refuses", "default/a", negative),
        ("a new field of a tenant", "default/", record(Action::PutTenant, &[1, 0, 0, 7])),
        ("a new sort of name", "default/?", record(Action::Remove, &[])),
    ];
    for (what, subject, payload) in cases {
        let disk = disk_after(&[create("a", small(Kind::Compact)), Step::Insert("a", 1)]).await;
        let mut records = Records::new(subject, 1, payload.len());
        records.push(|out| out.extend(payload));
        open(&disk).unwrap().store.log().append(records, true).unwrap();
        assert_refused(&disk, what);
    }
}

#[tokio::test]
async fn a_snapshot_or_a_catalogue_that_is_intact_but_not_understood() {
    let whole = disk_after(&[create("a", small(Kind::Compact))]).await;
    let lane = open(&whole).unwrap().lane(&name("a")).unwrap();
    let (head, export) = {
        let mut chunks = Capture::snapshot(&lane.state);
        (chunks.next().unwrap().to_vec(), chunks.collect::<Vec<_>>().concat())
    };
    let with_new_field = |framed: &[u8]| {
        let value = [frame::read_checked(&mut &framed[..], u32::MAX).unwrap(), vec![1]].concat();
        let framed = [&(value.len() as u32).to_le_bytes(), &value[..]].concat();
        [&framed[..], &crc32fast::hash(&framed).to_le_bytes()].concat()
    };
    for (what, parts) in
        [("a new export", [head.clone(), newer_export()]), ("a new field", [with_new_field(&head), export])]
    {
        let (disk, snapshot) = (whole.after_kill(), Bytes::from(parts.concat()));
        let engine = open(&disk).unwrap();
        let mut checkpoint = engine.store.checkpoint().unwrap();
        checkpoint.save("default/a", 1, None, snapshot.len() as u64, [snapshot].into_iter()).unwrap();
        checkpoint.commit().unwrap();
        assert_refused(&disk, what);
    }
    whole.spoil("catalogue-a", |bytes| *bytes = with_new_field(bytes));
    assert_refused(&whole, "a new field of the catalogue");
}
