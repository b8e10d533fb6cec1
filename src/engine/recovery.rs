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
use crate::sketch::{Circumstances, Decoder, Sketch, Spec};
use crate::store::{Damage, Lsn, Replay, invalid_data};

/// The subject under which a server of a cluster keeps its place in the shared log. Nothing else has such a name.
pub const PROGRESS: &str = "progress";

pub struct Recovery {
    accounts: Arc<Accounts>,
    pub states: BTreeMap<Name, State>,
    /// Exports whose parts are still coming.
    parts: HashMap<Name, Decoder>,
    /// Likewise, models.
    files: HashMap<Name, Vec<u8>>,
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

    fn apply(&mut self, name: &Name, lsn: Lsn, payload: &[u8]) -> io::Result<()> {
        let state = self.states.entry(name.clone()).or_default();
        let (Record { action, receipt }, mut bulk) = Record::read(payload)?;
        let account = || self.accounts.of(name.tenant());
        let put = |attributes, sketch: Result<Sketch, _>| {
            sketch
                .map(|sketch| Effect::Put(transfer::recovered(attributes, sketch, &account())))
                .map_err(unreadable)
        };
        // This is harmless if the sketch was deleted before the checkpoint got to it: the delete follows.
        let missing = || invalid_data("the sketch that it changes is missing");
        let effect = match action {
            Action::Insert(head) => {
                let mut sketch = state.resident.as_ref().ok_or_else(missing)?.sketch.write();
                let (batch, routes) = record::read_batch(head, bulk)?;
                sketch
                    .insert_under(&batch, Circumstances { routes: &routes, now: head.now })
                    .map_err(unreadable)?;
                self.keys += u64::from(head.keys);
                Effect::Inserted(sketch.gauges())
            }
            Action::PutEmpty(attributes) => put(attributes, Spec::decode(&mut bulk).and_then(Sketch::empty))?,
            // Parts change nothing by themselves. If they are bad, the record that needs them fails.
            Action::Part { is_first } if name.is_model() => {
                if is_first {
                    self.files.insert(name.clone(), Vec::new());
                }
                self.files.get_mut(name).into_iter().for_each(|file| file.extend_from_slice(bulk));
                return Ok(());
            }
            Action::Part { is_first } => {
                if is_first {
                    self.parts.insert(name.clone(), Decoder::default());
                }
                match self.parts.get_mut(name).map(|decoder| decoder.push(bulk).map_err(unreadable)) {
                    Some(Err(error)) if error.kind() == io::ErrorKind::OutOfMemory => return Err(error),
                    Some(Err(_)) => self.parts.remove(name),
                    _ => None,
                };
                return Ok(());
            }
            Action::PutParts(attributes) => {
                put(attributes, self.parts.remove(name).unwrap_or_default().finish())?
            }
            Action::Update(attributes) => {
                state.resident.as_ref().map(|_| Effect::Update(attributes)).ok_or_else(missing)?
            }
            Action::PutModel(head) => {
                let file = self.files.remove(name).filter(|file| head.describes(file));
                let file = file.ok_or_else(|| invalid_data("parts of its model are missing"))?;
                let (model, charge) = StoredModel::recovered(head, file, &account());
                Effect::PutModel(model, charge)
            }
            Action::PutTenant => {
                Effect::PutTenant(Arc::new(postcard::from_bytes(bulk).map_err(invalid_data)?))
            }
            Action::Remove => Effect::Remove,
        };
        self.parts.remove(name);
        state.apply(lsn, effect, receipt);
        Ok(())
    }

    fn state(&mut self, subject: &str) -> Option<&mut State> {
        Some(self.states.entry(Name::from_stored(subject).ok()?).or_default())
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
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                let reason = format!("log record {lsn} cannot be applied ({error})");
                self.damage(Damage::Records { subject: Some(subject), through: lsn }, reason);
                Ok(())
            }
            applied => applied,
        }
    }

    fn damage(&mut self, damage: Damage<'_>, reason: String) {
        let blame = |state: &mut State, through: Lsn| {
            if state.lsn < through {
                state.damage.get_or_insert_with(|| reason.clone());
            }
        };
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
