//! Rebuilding every sketch and model from its snapshot and the log, and noting which of them damage has reached.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Read};
use std::sync::Arc;

use super::Accounts;
use super::models::StoredModel;
use super::record::{self, Action, Record};
use super::state::{Effect, State};
use super::transfer::{self, unreadable};
use crate::resource::Name;
use crate::sketch::{self, Decoder, InsertContext, Sketch, Spec};
use crate::storage::{Damage, Lsn, Replay, frame, invalid_data};

/// The subject under which a server of a cluster keeps its place in the shared log. Nothing else has such a name.
pub const PROGRESS: &str = "progress";

pub struct Recovery {
    accounts: Arc<Accounts>,
    pub states: BTreeMap<Name, State>,
    /// Exports whose parts are still coming.
    parts: HashMap<Name, Decoder>,
    /// Likewise, models.
    files: HashMap<Name, Vec<u8>>,
    /// Whether the log had gaps so far, which would explain parts that do not fit together.
    has_lost_records: bool,
    /// Damage that belongs to no one sketch.
    pub notes: Vec<String>,
    /// Inserted from the log.
    pub keys: u64,
}

impl Recovery {
    pub fn new(accounts: Arc<Accounts>) -> Self {
        Self {
            accounts,
            states: BTreeMap::new(),
            parts: HashMap::new(),
            files: HashMap::new(),
            has_lost_records: false,
            notes: Vec::new(),
            keys: 0,
        }
    }

    pub fn damaged(&self) -> impl Iterator<Item = (&Name, &String)> {
        self.states.iter().filter_map(|(name, state)| Some((name, state.damage.as_ref()?)))
    }

    pub fn log_findings(&self) {
        self.notes.iter().for_each(|note| tracing::warn!("{note}"));
        self.damaged()
            .for_each(|(name, reason)| tracing::error!("DATA_LOSS: {name} is not served, because {reason}"));
    }

    /// An error of kind `NotFound` says that the record depends on something that was lost.
    fn apply(&mut self, name: &Name, lsn: Lsn, payload: &[u8]) -> io::Result<()> {
        let state = self.states.entry(name.clone()).or_default();
        let (Record { action, receipt }, mut bulk) = Record::read(payload)?;
        let account = || self.accounts.of(name.tenant());
        let put = |attributes, sketch| Effect::Put(transfer::recovered(attributes, sketch, &account()));
        // This is harmless if the sketch was deleted before the checkpoint got to it: the delete follows.
        let missing = || lost("the sketch that it changes is missing");
        let effect = match action {
            Action::Insert(head) => {
                let (batch, routes) = record::read_batch(head, std::mem::take(&mut bulk))?;
                let mut sketch = state.resident.as_ref().ok_or_else(missing)?.sketch.write();
                sketch
                    .insert_with(&batch, InsertContext { routes: &routes, now: head.now })
                    .map_err(|error| misfit(error, state.damage.is_some()))?;
                self.keys += u64::from(head.keys);
                Effect::Inserted(sketch.gauges())
            }
            Action::PutEmpty(attributes) => {
                put(attributes, Spec::decode(&mut bulk).and_then(Sketch::empty).map_err(unreadable)?)
            }
            Action::Part { is_first } => return self.add_part(name, is_first, bulk),
            Action::PutParts(attributes) => {
                let decoder =
                    self.parts.remove(name).ok_or_else(|| lost("parts of its sketch are missing"))?;
                put(attributes, decoder.finish().map_err(|error| misfit(error, self.has_lost_records))?)
            }
            Action::Update(attributes) => {
                state.resident.as_ref().map(|_| Effect::Update(attributes)).ok_or_else(missing)?
            }
            Action::PutModel(head) => {
                let file = self.files.remove(name).filter(|file| head.describes(file));
                let file = file.ok_or_else(|| lost("parts of its model are missing"))?;
                let (model, charge) = StoredModel::recovered(head, file, &account());
                Effect::PutModel(model, charge)
            }
            Action::PutTenant => Effect::PutTenant(Arc::new(frame::decode(std::mem::take(&mut bulk))?)),
            Action::Remove => Effect::Remove,
        };
        frame::expect_end(bulk)?;
        self.parts.remove(name);
        state.apply(lsn, effect, receipt);
        Ok(())
    }

    /// Parts change nothing by themselves. If some are lost, the record that needs them fails.
    fn add_part(&mut self, name: &Name, is_first: bool, part: &[u8]) -> io::Result<()> {
        if name.is_model() {
            if is_first {
                self.files.insert(name.clone(), Vec::new());
            }
            if let Some(file) = self.files.get_mut(name) {
                file.extend_from_slice(part);
            }
            return Ok(());
        }
        if is_first {
            self.parts.insert(name.clone(), Decoder::default());
        }
        let Some(Err(error)) = self.parts.get_mut(name).map(|decoder| decoder.push(part)) else {
            return Ok(());
        };
        self.parts.remove(name);
        let error = misfit(error, self.has_lost_records);
        if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
    }

    fn state(&mut self, subject: &str) -> Option<&mut State> {
        Some(self.states.entry(Name::from_stored(subject).ok()?).or_default())
    }
}

fn lost(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, reason.to_string())
}

/// For an intact record that the sketch refuses. Unless earlier damage explains that, a newer version wrote it.
fn misfit(error: sketch::Error, follows_damage: bool) -> io::Error {
    match unreadable(error) {
        error if follows_damage && error.kind() == io::ErrorKind::InvalidData => lost(error),
        error => error,
    }
}

/// Marks the state as damaged, unless it already includes the records up to `through`.
fn blame(state: &mut State, through: Lsn, reason: &str) {
    if state.lsn < through {
        state.damage.get_or_insert_with(|| reason.into());
        // `Lsn::MAX` stands for an unknown number of records, and later ones must still be applied.
        if through < Lsn::MAX {
            state.lsn = through;
        }
    }
}

impl Replay for Recovery {
    fn snapshot(&mut self, subject: &str, lsn: Lsn, bytes: &mut dyn Read) -> io::Result<()> {
        if subject == PROGRESS {
            return io::copy(bytes, &mut io::sink()).map(drop);
        }
        let name = Name::from_stored(subject).map_err(invalid_data)?;
        let state = State { lsn, ..transfer::read_snapshot(&name, bytes, &self.accounts.of(name.tenant()))? };
        self.states.insert(name, state);
        Ok(())
    }

    fn record(&mut self, subject: &str, lsn: Lsn, payload: &[u8]) -> io::Result<()> {
        let name = match self.states.get_key_value(subject) {
            Some((_, state)) if lsn <= state.lsn => return Ok(()),
            Some((name, _)) => name.clone(),
            None => Name::from_stored(subject).map_err(invalid_data)?,
        };
        match self.apply(&name, lsn, payload) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let reason = format!("log record {lsn} cannot be applied ({error})");
                blame(self.states.entry(name).or_default(), lsn, &reason);
                Ok(())
            }
            applied => applied,
        }
    }

    fn damage(&mut self, damage: Damage<'_>, reason: String) {
        let blame = |state: &mut State, through: Lsn| blame(state, through, &reason);
        self.has_lost_records |= matches!(damage, Damage::Records { .. });
        match damage {
            Damage::Snapshot { subject, lsn } => {
                self.state(subject).into_iter().for_each(|state| {
                    *state = State { lsn, damage: Some(reason.clone()), ..State::default() }
                });
            }
            Damage::Earlier { subject } => {
                self.state(subject).into_iter().for_each(|state| blame(state, Lsn::MAX))
            }
            Damage::Records { subject: Some(subject), through } => {
                self.state(subject).into_iter().for_each(|state| blame(state, through))
            }
            Damage::Records { subject: None, through } => {
                self.states
                    .values_mut()
                    .filter(|state| state.is_occupied())
                    .for_each(|state| blame(state, through));
                self.notes.push(format!("DATA_LOSS: {reason}, and whose records were lost is unknown; sketches created there are gone"));
            }
            Damage::Harmless => self.notes.push(reason),
        }
    }
}
