//! The commit log of a single server: a write-ahead log in its data directory.
//!
//! The engine has checked a write before it gets here, and nobody else writes to this log. So every record can be
//! applied, now and at every later replay. A record touches one resource only, which lets [`recovery`] replay each
//! resource from its own snapshot.

mod checkpoint;
pub mod offline;
mod recovery;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::RwLockWriteGuard;
use prost::Message;

use crate::blocking::off_thread;
use crate::engine::{CommitBatch, CommitLog, Outcomes, Planner, Registry, Slot, dependencies};
use crate::error::Error;
use crate::format::Format;
use crate::pacer::Pacer;
use crate::resource::{Durability, Name};
use crate::state::export::{self, Capture};
use crate::state::heads::{Action, ForgottenKeys, KeptCursors};
use crate::state::{Command, Mutation, Resource, StoredSketch, record};
use crate::storage::{Disk, Lsn, MissingLog, OpenError, Records, Store};

/// This keeps `async` sketches well within their promise to lose at most a second.
const SYNC_INTERVAL: Duration = Duration::from_millis(250);

pub struct Standalone {
    registry: Arc<Registry>,
    store: Store,
    /// The keys that a restart would have to insert again.
    unsaved_keys: AtomicU64,
    pacer: Pacer,
}

impl Standalone {
    /// Recovers the data directory into an empty registry.
    pub fn open(
        disk: Arc<dyn Disk>,
        missing_log: MissingLog,
        registry: Arc<Registry>,
    ) -> Result<Arc<Self>, OpenError> {
        let mut recovery = recovery::Recovery::new(&registry);
        let store = Store::open(disk, missing_log, &mut recovery)?;
        let unsaved_keys = recovery.finish().into();
        Ok(Arc::new(Self { registry, store, unsaved_keys, pacer: Pacer::default() }))
    }

    #[cfg(test)]
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Saves the resources that changed and trims the log, while writes go on.
    pub fn checkpoint(&self) -> io::Result<()> {
        checkpoint::run(self)
    }

    /// Returns the position of the record that completes the change, once that is durable.
    fn log_change(
        &self,
        slot: &Slot,
        Mutation { command, idempotency }: &Mutation<'_>,
    ) -> Result<Lsn, Error> {
        let (name, mut bulk) = (&slot.name, Vec::new());
        let action = match command {
            Command::Create(sketch) => {
                bulk = [export::encode_spec(sketch.spec()), kept_cursors(slot, sketch)].concat();
                Action::Create(sketch.attributes)
            }
            Command::Put(Resource::Sketch(sketch)) => {
                self.log_parts(name, Capture::of_sketch(&sketch.shared))?;
                bulk = kept_cursors(slot, sketch);
                Action::PutSketch(sketch.attributes)
            }
            Command::Put(Resource::Model(model)) => {
                self.log_parts(name, Capture::of_model(model))?;
                Action::PutModel(model.head())
            }
            Command::Put(Resource::Tenant(record)) => Action::PutTenant((**record).clone()),
            Command::Update(attributes) => Action::Update(*attributes),
            Command::DeleteCursor(name) => Action::DeleteCursor(name.clone()),
            Command::Forget(hashes) => {
                // A checkpoint may trim the record before it is applied.
                self.registry.erasures.add([name.clone()]);
                Action::Forget(ForgottenKeys { hashes: hashes.clone() })
            }
            Command::Remove => Action::Remove(()),
            Command::Insert { .. } | Command::Add { .. } | Command::Resize(_) => {
                unreachable!("the engine plans none of these as a change for this log")
            }
        };
        let records = || {
            let mut records = Records::new(1, 128);
            records.push(name.as_str(), |out| record::write(action.clone(), *idempotency, &bulk, out));
            records
        };
        let log = self.store.log();
        Ok(if is_urgent(slot, command) { log.append_urgently(records) } else { log.append(records(), true) }?
            .start)
    }

    fn log_parts(&self, name: &Name, parts: Capture) -> Result<(), Error> {
        let (mut left, mut is_first) = (parts.bytes as usize, true);
        self.pacer.write_all(parts, |step| {
            if self.registry.is_closing() {
                return Err(Error::Closing);
            }
            let bytes: usize = step.iter().map(Bytes::len).sum();
            let mut records = Records::new(
                step.len(),
                bytes + step.len() * (name.as_str().len() + record::MAX_INSERT_HEAD_BYTES),
            );
            for part in &step {
                records.push(name.as_str(), |out| {
                    record::write(Action::Part(std::mem::take(&mut is_first)), None, part, out)
                });
            }
            left -= bytes;
            // The last parts are synced with the record that follows them.
            Ok(self.store.log().append(records, left > 0).map(drop)?)
        })
    }

    /// Sets aside the disk space that revoking a token needs.
    pub fn fill_reserve(&self) {
        self.store.log().fill_reserve();
    }

    async fn sync(self: Arc<Self>) -> io::Result<()> {
        off_thread(move || self.store.log().sync().map(drop)).await
    }
}

fn kept_cursors(slot: &Slot, replacement: &StoredSketch) -> Vec<u8> {
    let state = slot.state.lock();
    let cursors = state.is_continued_by(&replacement.attributes).then(|| state.cursors.clone());
    KeptCursors { cursors: cursors.unwrap_or_default() }.encode_to_vec()
}

/// Whether the command may use the disk's reserve. That is any change to an existing tenant that adds no token.
fn is_urgent(slot: &Slot, command: &Command<'_>) -> bool {
    match command {
        Command::Put(Resource::Tenant(record)) => {
            slot.account.exists() && record.tokens.len() <= slot.state.lock().tokens().len()
        }
        Command::Remove => slot.name.is_tenant(),
        _ => false,
    }
}

impl CommitLog for Standalone {
    fn commit_inserts(&self, batches: &[CommitBatch<'_>], done: Outcomes<'_>) -> Result<(), Error> {
        let inserts =
            || batches.iter().flat_map(|batch| batch.inserts.iter().map(move |insert| (batch, insert)));
        let bytes =
            inserts().map(|(batch, insert)| batch.slot.name.as_str().len() + insert.max_record_bytes());
        let mut records = Records::new(inserts().count(), bytes.sum());
        for (batch, insert) in inserts() {
            records.push(batch.slot.name.as_str(), |out| insert.write_record(Format::V2, out));
        }
        self.pacer.note_small_write();
        let sync = batches.iter().any(|batch| batch.sketch.attributes.durability() == Durability::Sync);
        let positions = self.store.log().append(records, sync)?;
        self.unsaved_keys.fetch_add(inserts().map(|(_, insert)| insert.batch.len() as u64).sum(), Relaxed);
        for ((batch, insert), position) in inserts().zip(positions) {
            done(insert.apply(&self.registry, batch.slot, batch.sketch, position));
        }
        Ok(())
    }

    fn try_keep_quick(&self) -> Option<RwLockWriteGuard<'_, ()>> {
        self.store.log().try_keep_quick()
    }

    fn commit_change(&self, slot: &Slot, plan: &mut Planner<'_>) -> Result<(), Error> {
        let Some(mutation) = plan()? else { return Ok(()) };
        let resource = mutation.command.new_resource();
        let is_sketch = matches!(resource, Some(Resource::Sketch(_)));
        let _dependencies_stay = is_sketch.then(|| slot.account.dependency_lock.read());
        let charge = match resource {
            Some(resource) => dependencies::check(&self.registry, slot, &resource)?,
            None => None,
        };
        let keeps_charge =
            matches!(mutation.command, Command::Update(_) | Command::DeleteCursor(_) | Command::Forget(_));
        let position = self.log_change(slot, &mutation)?;
        self.registry.apply(slot, position, mutation)?;
        if !keeps_charge {
            slot.account.set_charge(&slot.name, charge);
        }
        Ok(())
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn pacer(&self) -> &Pacer {
        &self.pacer
    }

    fn backlog_bytes(&self) -> u64 {
        self.store.log().backlog().bytes
    }

    fn maintain(self: Arc<Self>, checkpoint_after: u64) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let syncing = async {
                loop {
                    tokio::time::sleep(SYNC_INTERVAL).await;
                    // The log reports its own failure.
                    let _ = self.clone().sync().await;
                    let log = self.clone();
                    off_thread(move || log.fill_reserve()).await;
                }
            };
            tokio::join!(syncing, checkpoint::run_when_due(self.clone(), checkpoint_after));
        })
    }

    fn close(self: Arc<Self>, timeout: Duration) -> BoxFuture<'static, io::Result<()>> {
        Box::pin(async move {
            let _ = self.clone().sync().await;
            let (log, backlog) = (self.clone(), self.store.log().backlog());
            if (backlog.bytes > 0 || backlog.has_failed)
                && let Ok(Err(error)) =
                    tokio::time::timeout(timeout, off_thread(move || log.checkpoint())).await
            {
                tracing::warn!(%error, "the last checkpoint failed; the log is kept");
            }
            // This covers the writes that were already under way.
            if self.backlog_bytes() > 0 { self.sync().await } else { Ok(()) }
        })
    }
}
