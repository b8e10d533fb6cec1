//! The heads of format 1, as release 0.1.0 stored them, and their translation to and from today's.
//!
//! postcard has no field names, so the order and the type of every field and variant here is the format. These types
//! must never change, and none of them may hold a type from another module.

use serde::{Deserialize, Serialize};

use super::heads::{self, BackupItem};
use crate::format::Versioned;

const QUOTAS: [&str; 4] = ["max_memory_bytes", "max_sketches", "max_keys_per_second", "max_streams"];
const ROLES: [&str; 4] = ["read", "write", "tenant-admin", "server-admin"];

#[derive(Serialize, Deserialize)]
pub struct Receipt {
    digest: [u8; 16],
    sequence: u64,
    fingerprint: u32,
    time: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Attributes {
    /// It was an enum of `Sync` and `Async`, which postcard writes as the same byte.
    is_async: bool,
    created: u64,
    expires: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Model {
    created: u64,
    canaries: [f32; 8],
    checksum: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Tenant {
    created: u64,
    /// In the order of [`QUOTAS`].
    limits: Vec<Option<u64>>,
    tokens: Vec<Token>,
}

#[derive(Serialize, Deserialize)]
struct Token {
    id: u64,
    hash: [u8; 32],
    /// An index into [`ROLES`].
    role: u32,
    description: String,
    created: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    action: Action,
    receipt: Option<Receipt>,
}

#[derive(Serialize, Deserialize)]
enum Action {
    Insert {
        keys: u32,
        is_weighted: bool,
        is_timed: bool,
        is_routed: bool,
        now: Option<u64>,
    },
    PutEmpty(Attributes),
    Part(bool),
    PutParts(Attributes),
    Update(Attributes),
    Remove,
    PutModel(Model),
    /// The [`Tenant`] follows the record.
    PutTenant,
}

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    attributes: Option<Attributes>,
    model: Option<Model>,
    tenant: Option<Tenant>,
    receipts: Vec<Receipt>,
}

#[derive(Serialize, Deserialize)]
pub enum Item {
    Snapshot { name: String, damage: Option<String>, is_deleted: bool, bytes: u64 },
    End(u64),
    More(u64),
}

impl Versioned for heads::RecordHead {
    type V1 = Record;
}

impl Versioned for heads::SnapshotHead {
    type V1 = Snapshot;
}

impl Versioned for heads::BackupHead {
    type V1 = Item;
}

impl From<Receipt> for heads::IdempotencyRecord {
    fn from(Receipt { digest, sequence, fingerprint, time }: Receipt) -> Self {
        let [id_low, id_high] = bytemuck::cast(digest);
        Self { id_low, id_high, sequence, fingerprint, time, ..Self::default() }
    }
}

impl From<heads::IdempotencyRecord> for Receipt {
    fn from(record: heads::IdempotencyRecord) -> Self {
        let heads::IdempotencyRecord { id_low, id_high, sequence, fingerprint, time, .. } = record;
        Self { digest: bytemuck::cast([id_low, id_high]), sequence, fingerprint, time }
    }
}

impl From<Attributes> for heads::Attributes {
    fn from(Attributes { is_async, created, expires }: Attributes) -> Self {
        Self { is_async, created, expires }
    }
}

impl From<heads::Attributes> for Attributes {
    fn from(heads::Attributes { is_async, created, expires }: heads::Attributes) -> Self {
        Self { is_async, created, expires }
    }
}

impl From<Model> for heads::ModelHead {
    fn from(Model { created, canaries, checksum }: Model) -> Self {
        Self { created, canaries: canaries.into(), checksum }
    }
}

impl From<heads::ModelHead> for Model {
    fn from(heads::ModelHead { created, canaries, checksum }: heads::ModelHead) -> Self {
        Self {
            created,
            canaries: canaries.try_into().expect("a stored model has all its canaries"),
            checksum,
        }
    }
}

/// A quota or a role that format 1 does not have gets a name that fails the record's validation.
impl From<Tenant> for heads::TenantRecord {
    fn from(Tenant { created, limits, tokens }: Tenant) -> Self {
        let name = |names: [&str; 4], index: usize| names.get(index).copied().unwrap_or("unknown").to_owned();
        let limits =
            limits.into_iter().enumerate().filter_map(|(index, limit)| Some((name(QUOTAS, index), limit?)));
        let tokens =
            tokens.into_iter().map(|Token { id, hash, role, description, created }| heads::StoredToken {
                id,
                hash: hash.into(),
                role_name: name(ROLES, role as usize),
                description,
                created,
            });
        Self { created, limits: limits.collect(), tokens: tokens.collect() }
    }
}

impl From<heads::TenantRecord> for Tenant {
    fn from(heads::TenantRecord { created, limits, tokens }: heads::TenantRecord) -> Self {
        let tokens = tokens.into_iter().map(|token| Token {
            id: token.id,
            hash: token.hash.try_into().expect("a stored token has a whole hash"),
            role: ROLES.iter().position(|&role| role == token.role_name).expect("a later role needs format 2")
                as u32,
            description: token.description,
            created: token.created,
        });
        Self {
            created,
            limits: QUOTAS.map(|quota| limits.get(quota).copied()).into(),
            tokens: tokens.collect(),
        }
    }
}

impl From<Record> for heads::RecordHead {
    fn from(Record { action, receipt }: Record) -> Self {
        let action = match action {
            Action::Insert { keys, is_weighted, is_timed, is_routed, now } => {
                heads::Action::Insert(heads::InsertHead {
                    keys,
                    is_weighted,
                    is_timed,
                    is_routed,
                    now,
                    cursor: None,
                    groups: 0,
                })
            }
            Action::PutEmpty(attributes) => heads::Action::Create(attributes.into()),
            Action::Part(is_first) => heads::Action::Part(is_first),
            Action::PutParts(attributes) => heads::Action::PutSketch(attributes.into()),
            Action::Update(attributes) => heads::Action::Update(attributes.into()),
            Action::Remove => heads::Action::Remove(()),
            Action::PutModel(model) => heads::Action::PutModel(model.into()),
            Action::PutTenant => heads::Action::PutTenant(heads::TenantRecord::default()),
        };
        Self { action: Some(action), idempotency: receipt.map(Into::into) }
    }
}

impl From<heads::RecordHead> for Record {
    fn from(heads::RecordHead { action, idempotency }: heads::RecordHead) -> Self {
        let Some(heads::Action::Insert(heads::InsertHead {
            keys,
            is_weighted,
            is_timed,
            is_routed,
            now,
            cursor: None,
            groups: 0,
        })) = action
        else {
            unreachable!(
                "only a cluster still writes format 1, and its records are inserts without cursors or groups"
            );
        };
        let action = Action::Insert { keys, is_weighted, is_timed, is_routed, now };
        Self { action, receipt: idempotency.map(Into::into) }
    }
}

impl From<Snapshot> for heads::SnapshotHead {
    fn from(Snapshot { attributes, model, tenant, receipts }: Snapshot) -> Self {
        Self {
            sketch: attributes.map(Into::into),
            model: model.map(Into::into),
            tenant: tenant.map(Into::into),
            dedup: receipts.into_iter().map(Into::into).collect(),
            cursors: Default::default(),
        }
    }
}

impl From<heads::SnapshotHead> for Snapshot {
    /// A cluster takes no cursors while it writes format 1.
    fn from(heads::SnapshotHead { sketch, model, tenant, dedup, cursors: _ }: heads::SnapshotHead) -> Self {
        Self {
            attributes: sketch.map(Into::into),
            model: model.map(Into::into),
            tenant: tenant.map(Into::into),
            receipts: dedup.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<Item> for heads::BackupHead {
    fn from(item: Item) -> Self {
        let item = match item {
            Item::Snapshot { name, damage, is_deleted, bytes } => {
                BackupItem::Snapshot(heads::BackedUp { name, damage, is_deleted, bytes })
            }
            Item::End(snapshots) => BackupItem::End(snapshots),
            Item::More(snapshots) => BackupItem::More(snapshots),
        };
        Self { item: Some(item) }
    }
}

impl From<heads::BackupHead> for Item {
    fn from(head: heads::BackupHead) -> Self {
        match head.item.expect("a head that is written has an item") {
            BackupItem::Snapshot(heads::BackedUp { name, damage, is_deleted, bytes }) => {
                Self::Snapshot { name, damage, is_deleted, bytes }
            }
            BackupItem::End(snapshots) => Self::End(snapshots),
            BackupItem::More(snapshots) => Self::More(snapshots),
        }
    }
}
