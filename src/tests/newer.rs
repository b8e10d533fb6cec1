//! What a newer version has written, as after a rollback. A field that may be skipped is, and anything else stops the
//! work and is left as it is.

use bytes::Bytes;

use super::*;
use crate::format::{self, frame, from_the_future};
use crate::sketch::InsertContext;
use crate::state::heads::{Action, RecordHead};
use crate::state::{Attributes, TenantRecord, export, record, snapshot};
use crate::storage::Records;

const ATTRIBUTES: Attributes = Attributes { is_async: false, created: 1, expires: None };
const FEATURE: &str = "time-travel";

#[track_caller]
fn assert_refused(disk: &SimulatedDisk, cause: &str) {
    let before = disk.image();
    for outcome in
        [open(disk).err(), offline::check(disk).err(), offline::salvage(Arc::new(disk.clone())).err()]
    {
        assert!(
            matches!(&outcome, Some(OpenError::Unknown { reason, .. }) if reason.contains(cause)),
            "{cause}: {outcome:?}"
        );
    }
    assert!(disk.image() == before, "{cause}");
}

fn steps() -> [Step; 2] {
    [create("a", small(Kind::Compact)), Step::Insert("a", 1)]
}

fn record(action: Action, bulk: &[u8]) -> Vec<u8> {
    let mut payload = Vec::new();
    record::write(action, None, bulk, &mut payload);
    payload
}

fn insert_record(batch: &Batch) -> Vec<u8> {
    let mut payload = Vec::new();
    record::write_insert(Format::V2, batch, InsertContext::default(), None, None, &mut payload);
    payload
}

/// The bytes, whose head now has an unknown field and requires these features.
fn newer(mut bytes: &[u8], features: &[&str]) -> Vec<u8> {
    [from_the_future(&mut bytes, features), bytes.to_vec()].concat()
}

/// Likewise for bytes that begin with a frame.
fn newer_frame(mut bytes: &[u8], features: &[&str]) -> Vec<u8> {
    let head = frame::read_checked(&mut bytes, u32::MAX).unwrap();
    [frame::wrap(|out| out.extend(newer(&head, features))), bytes.to_vec()].concat()
}

/// The export in version 2, with a head that has an unknown field and requires these features.
fn newer_export(export: &[u8], features: &[&str]) -> Vec<u8> {
    let (header, counters) = export.split_at(u32::from_le_bytes(export[10..14].try_into().unwrap()) as usize);
    let mut head = Vec::new();
    format::write(RecordHead::default(), &mut head);
    let head = newer(&head, features);
    let len = (header.len() + head.len()) as u32;
    let header = [&header[..8], &[2, 0], &len.to_le_bytes(), &head, &header[14..header.len() - 4]].concat();
    let (header_checksum, counters) = (crc32fast::hash(&header), &counters[..counters.len() - 4]);
    let mut checksum = crc32fast::Hasher::new_with_initial(header_checksum);
    checksum.update(counters);
    [&header[..], &header_checksum.to_le_bytes(), counters, &checksum.finalize().to_le_bytes()].concat()
}

async fn disk_with_record(subject: &str, payload: Vec<u8>) -> SimulatedDisk {
    let disk = disk_after(&steps()).await;
    let mut records = Records::new(1, payload.len());
    records.push(subject, |out| out.extend(payload));
    open(&disk).unwrap().store().log().append(records, true).unwrap();
    disk
}

/// Stores what `edit` makes of the head and the export of the sketch's snapshot.
async fn disk_with_snapshot(edit: impl FnOnce(&[u8], &[u8]) -> [Vec<u8>; 2]) -> SimulatedDisk {
    let disk = disk_after(&steps()).await;
    let engine = open(&disk).unwrap();
    let mut chunks = snapshot::capture(&engine.registry.slot(&name("a")).unwrap().state, Format::V2);
    let snapshot = Bytes::from(edit(&chunks.next().unwrap(), &chunks.collect::<Vec<_>>().concat()).concat());
    let mut checkpoint = engine.store().checkpoint().unwrap();
    checkpoint.save("default/a", 2, None, snapshot.len() as u64, [snapshot].into_iter()).unwrap();
    checkpoint.commit().unwrap();
    disk
}

#[tokio::test]
async fn a_record_that_is_intact_but_not_understood_stops_the_start() {
    let mut spec = export::encode_spec(empty(&small(Kind::Cms)).spec());
    spec[0] = 99;
    let mut export = holding(&small(Kind::Compact), 1).to_bytes();
    export[8] = 99;
    let mut no_action = Vec::new();
    format::write(RecordHead::default(), &mut no_action);
    let tenant = TenantRecord { limits: [("max_groups".into(), 1)].into(), ..TenantRecord::default() };
    let cases = [
        ("", "default/a", vec![99, 0]),
        ("action is unknown", "default/a", newer(&no_action, &[])),
        (FEATURE, "default/a", newer(&insert_record(&batch(2)), &[FEATURE])),
        ("more fields", "default/a", record(Action::Update(ATTRIBUTES), &[1])),
        ("kind", "default/b", record(Action::Create(ATTRIBUTES), &spec)),
        ("version is 99", "default/b", record(Action::Part(true), &export)),
        ("negative", "default/a", insert_record(&Batch::from_weighted([("a", -1)]).unwrap())),
        ("tenant's record", "default/", record(Action::PutTenant(tenant), &[])),
        ("name", "default/?", record(Action::Remove(()), &[])),
    ];
    for (cause, subject, payload) in cases {
        assert_refused(&disk_with_record(subject, payload).await, cause);
    }
}

#[tokio::test]
async fn a_new_field_is_skipped_unless_its_head_requires_an_unknown_feature() {
    let whole = [&steps()[..], &[Step::Insert("a", 2)]].concat();
    for features in [&[][..], &[format::FORMAT_2], &[FEATURE]] {
        let with_manifest = disk_after(&steps()).await;
        with_manifest.spoil("manifest-a", |bytes| *bytes = newer_frame(bytes, features));
        let disks = [
            (disk_with_record("default/a", newer(&insert_record(&batch(2)), features)).await, 3),
            (disk_with_snapshot(|head, export| [newer_frame(head, features), export.to_vec()]).await, 2),
            (disk_with_snapshot(|head, export| [head.to_vec(), newer_export(export, features)]).await, 2),
            (with_manifest, 2),
        ];
        for (disk, done) in disks {
            if features == [FEATURE] {
                assert_refused(&disk, FEATURE);
            } else {
                assert!(contents(&open(&disk).unwrap()) == model(&whole[..done]));
            }
        }

        let backup = backup_of(&open(&disk_after(&steps()).await).unwrap()).await;
        let (start, rest) = backup.split_at(backup::start(Format::V2).len());
        let verified = backup::verify(&mut &[start, &newer_frame(rest, features)].concat()[..]);
        assert_eq!(verified.is_err_and(|error| error.to_string().contains(FEATURE)), features == [FEATURE]);
    }
}
