//! Following a shard's log, message by message, and having each entry applied in its sketch's order.

use std::sync::Arc;
use std::time::Duration;

use super::apply::{Changes, Target};
use super::backlog::Backlogs;
use super::entry::{self, Assembler, Entry};
use super::heads::{Action, Progress};
use super::proposal::Pending;
use crate::engine::{Registry, Slot};
use crate::nats::{Message, Position};
use crate::resource::{Name, Shard};
use crate::sketch::{Millis, Pause};
use crate::state::dedup::HORIZON;

const SWEEP_INTERVAL: Millis = 60_000;
/// Counted for each message on top of its payload.
const MESSAGE_BYTES: u64 = 128;
/// An entry that brings a sketch of more than this is applied aside. Tests use tiny sketches.
const MAX_QUICK_BYTES: u64 = if cfg!(test) { 1400 } else { 256 << 10 };
/// So is an insert whose sketch a reader keeps locked for longer than this.
const MAX_LOCK_WAIT: Duration = Duration::from_millis(1);

/// What a replica works with, on its own thread and on those of its backlogs.
pub struct Surroundings {
    pub registry: Arc<Registry>,
    pub pending: Pending,
    pub backlogs: Arc<Backlogs>,
}

pub struct Replica {
    shard: Shard,
    /// Its list of changes is kept in `changes` instead.
    progress: Progress,
    changes: Arc<Changes>,
    assembler: Assembler,
    /// The next message that the assembler needs.
    pub next: Position,
    /// The position of the last entry that may have changed a sketch other than by adding to it.
    pub last_change: Position,
}

/// The reason to halt when JetStream turns out to have lost acknowledged messages.
pub fn lost_record(position: Position) -> String {
    format!(
        "JetStream no longer has record {position}, which this server applied. To follow what it does have, stop the \
         server and empty its data directory"
    )
}

impl Replica {
    pub fn at(shard: Shard, mut progress: Progress) -> Self {
        let last_change = progress.changed.values().map(|change| change.position).max().unwrap_or(0);
        Self {
            shard,
            next: progress.resume_from.max(1),
            last_change,
            changes: Arc::new(std::mem::take(&mut progress.changed).into()),
            progress,
            assembler: Assembler::default(),
        }
    }

    pub fn position(&self) -> Position {
        self.progress.position
    }

    /// The position of the last entry that forgot keys.
    pub fn forgotten(&self) -> Position {
        self.progress.forgotten
    }

    pub fn bytes(&self) -> u64 {
        self.progress.bytes
    }

    /// It is right only while no sketch has a backlog.
    pub fn progress(&self) -> Progress {
        let resume_from = self.assembler.oldest().unwrap_or(self.next).min(self.position());
        Progress { resume_from, changed: self.changes.lock().clone(), ..self.progress.clone() }
    }

    /// Whether an entry for this sketch has begun and not yet ended.
    pub fn has_part_for(&self, name: &Name) -> bool {
        self.assembler.has_part_for(name.as_str())
    }

    /// Takes the next message, and applies the entry that it completes, if any. An error is the reason to halt.
    pub fn take(&mut self, around: &Arc<Surroundings>, message: &Message) -> Result<(), String> {
        let (shard, position, time) = (self.shard, message.position, entry::millis(message));
        if position == self.position() && message.stamp != self.progress.stamp {
            return Err(lost_record(position));
        }
        if position < self.next {
            return Ok(());
        }
        let entry = self.assembler.push(message).map_err(|error| unusable(shard, position, &error))?;
        self.next = position + 1;
        // After a restart, messages up to the snapshot's position are read only for the entries that end after it.
        if position <= self.position() {
            return Ok(());
        }
        if time >= self.progress.swept + SWEEP_INTERVAL {
            self.sweep(around, position, time)?;
        }
        if let Some(entry) = entry {
            self.progress.bytes += entry.bytes_saved_by_packing();
            self.apply(around, entry, position, time)?;
        }
        (self.progress.position, self.progress.stamp) = (position, message.stamp);
        self.progress.bytes += message.payload.len() as u64 + MESSAGE_BYTES;
        Ok(())
    }

    fn apply(
        &mut self,
        around: &Arc<Surroundings>,
        entry: Entry,
        position: Position,
        time: Millis,
    ) -> Result<(), String> {
        let slot = around.registry.slot_or_new(&Name::from_stored(&entry.head.name)?);
        if entry.head.action.is_some_and(|action| action.is_conditional()) {
            self.last_change = position;
        }
        let bytes = entry.bulk.iter().map(|piece| piece.len() as u64).sum();
        let is_insert = matches!(entry.head.action, Some(Action::Inserts(_)));
        let is_heavy =
            matches!(entry.head.action, Some(Action::Resize(_))) || (!is_insert && bytes > MAX_QUICK_BYTES);
        if entry.head.action == Some(Action::Forget(())) {
            self.progress.forgotten = position;
        }
        let (name, is_slow) = (slot.name.clone(), is_heavy || (is_insert && is_being_read(&slot)));

        let (shard, surroundings, changes) = (self.shard, around.clone(), self.changes.clone());
        around.backlogs.run_in_order(&name, position, bytes, is_slow, move || {
            let Surroundings { registry, pending, .. } = &*surroundings;
            let (id, now, format) = (entry.id, entry.head.now, entry.format);
            let apply = |pause: Pause<'_>| {
                let target =
                    Target { registry, changes: &changes, slot: &slot, position, time, now, format, pause };
                target.apply(entry, &pending.wanted(id))
            };
            let outcome = if is_heavy { slot.account.shares.workers.compute(apply) } else { apply(&|| {}) };
            pending.resolve(id, outcome.map_err(|error| unusable(shard, position, &error))?);
            Ok(())
        })
    }

    /// Forgets old request ids. It goes by the log's time, so that all replicas forget one at the same position.
    fn sweep(&mut self, around: &Surroundings, position: Position, time: Millis) -> Result<(), String> {
        self.progress.swept = time;
        // A sketch with a backlog is swept in its turn.
        let busy = around.backlogs.names();
        let is_busy = |name: &str| busy.iter().any(|busy| busy.as_str() == name);
        self.changes.lock().retain(|name, change| time <= change.time + HORIZON || is_busy(name));
        for slot in
            around.registry.slots().iter().filter(|slot| slot.name.is_sketch() && !busy.contains(&slot.name))
        {
            forget_old_requests(slot, position, time);
        }
        for name in &busy {
            let (slot, changes) = (around.registry.slot_or_new(name), self.changes.clone());
            around.backlogs.run_in_order(name, position, 0, false, move || {
                changes
                    .lock()
                    .retain(|name, change| time <= change.time + HORIZON || name != slot.name.as_str());
                forget_old_requests(&slot, position, time);
                Ok(())
            })?;
        }
        Ok(())
    }
}

fn unusable(shard: Shard, position: Position, error: &std::io::Error) -> String {
    format!("record {position} of shard {shard} cannot be applied: {error}")
}

fn is_being_read(slot: &Slot) -> bool {
    let shared = slot.state.lock().any_sketch().map(|sketch| sketch.shared.clone());
    shared.is_some_and(|shared| shared.try_write_for(MAX_LOCK_WAIT).is_none())
}

fn forget_old_requests(slot: &Slot, position: Position, time: Millis) {
    let mut state = slot.state.lock();
    let remembered = state.dedup.len();
    state.dedup.forget_older_than_horizon(time);
    if state.dedup.len() < remembered {
        state.position = position;
        drop(state);
        slot.recount();
    }
}
