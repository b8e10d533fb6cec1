//! The things that a name can stand for: a sketch, a model or a tenant.

use std::io;
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::{Mutex, ReentrantMutex, ReentrantMutexGuard, RwLock, RwLockReadGuard};

use super::heads::{Attributes, ModelHead, TenantRecord};
use super::survey::Survey;
use crate::budget::{Budget, Permit};
use crate::format::invalid_data;
use crate::oracle::Model;
use crate::resource::{Durability, ModelInfo, Name, SketchInfo};
use crate::sketch::{
    self, Copying, Gauges, Millis, ModelId, Pause, Period, Sketch, Spec, Totals, YEAR_10_000, system_time,
};
use crate::text::crowding_warning;

/// The least that a name counts for against `--max-memory`. Its bookkeeping takes about as much again.
pub const MIN_COUNTED_BYTES: u64 = 1 << 10;

/// A clone shares the counters or the file.
#[derive(Clone)]
pub enum Resource {
    Sketch(StoredSketch),
    Model(Arc<StoredModel>),
    Tenant(Arc<TenantRecord>),
}

impl Resource {
    /// What it counts for against its tenant's memory quota. A tenant's own record does not count.
    pub fn quota_bytes(&self) -> Option<u64> {
        match self {
            Resource::Sketch(sketch) => Some(sketch.spec().memory_bytes()),
            Resource::Model(model) => Some(model.memory.amount()),
            Resource::Tenant(_) => None,
        }
    }
}

/// A sketch that readers share with its writer. Its memory stays counted until the last reader lets go of it.
pub struct SharedSketch {
    pub spec: Spec,
    sketch: RwLock<Sketch>,
    /// Readers that may stay long pass through this on their way to the lock.
    entrance: ReentrantMutex<()>,
    pub(super) memory: Permit,
    survey: Mutex<Survey>,
}

impl SharedSketch {
    pub fn new(sketch: Sketch, memory: Permit) -> Arc<Self> {
        Arc::new(Self {
            spec: sketch.spec().clone(),
            sketch: RwLock::new(sketch),
            entrance: ReentrantMutex::new(()),
            memory,
            survey: Mutex::default(),
        })
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Sketch> {
        let _entering = self.entrance.lock();
        self.sketch.read()
    }

    /// While this is held, a write waits for no reader but those of `try_read`, who must be quick.
    pub fn try_keep_readers_out(&self) -> Option<ReentrantMutexGuard<'_, ()>> {
        self.entrance.try_lock().filter(|_| !self.sketch.is_locked())
    }

    /// For a sketch that cannot be refused, such as one that was stored before the limit on memory was lowered.
    pub fn overdrawing(sketch: Sketch, memory: &Budget) -> Arc<Self> {
        let permit = memory.overdraw(sketch.spec().memory_bytes().max(MIN_COUNTED_BYTES));
        Self::new(sketch, permit)
    }

    /// The sketch as it is now. It is unlocked at each pause, so its inserts go on meanwhile.
    pub fn copy(&self, pause: Pause<'_>) -> Result<Sketch, sketch::Error> {
        let mut copying = Copying::new(&self.read());
        loop {
            let has_more = copying.step(&self.read())?;
            pause();
            if !has_more {
                return Ok(copying.finish());
            }
        }
    }
}

impl Deref for SharedSketch {
    type Target = RwLock<Sketch>;

    fn deref(&self) -> &Self::Target {
        &self.sketch
    }
}

impl Attributes {
    pub fn new(durability: Durability, created: Millis, expires: Option<Millis>) -> Self {
        Self { is_async: durability == Durability::Async, created, expires }
    }

    pub fn durability(&self) -> Durability {
        if self.is_async { Durability::Async } else { Durability::Sync }
    }

    pub fn has_expired(&self, now: Millis) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }

    /// For attributes that were read from a file or a log. A later time would not fit the API's timestamps.
    pub fn validated(self) -> io::Result<Self> {
        let is_valid = self.created.max(self.expires.unwrap_or(0)) < YEAR_10_000;
        if is_valid { Ok(self) } else { Err(invalid_data("its times are out of range")) }
    }
}

#[derive(Clone)]
pub struct StoredSketch {
    pub attributes: Attributes,
    pub shared: Arc<SharedSketch>,
    /// A copy of the sketch's gauges, so that describing it never waits for an insert.
    pub gauges: Gauges,
}

impl StoredSketch {
    pub fn new(attributes: Attributes, shared: Arc<SharedSketch>) -> Self {
        let gauges = shared.read().gauges();
        Self { attributes, shared, gauges }
    }

    /// For a sketch that was read from a file or a log.
    pub fn decoded(attributes: Attributes, sketch: Sketch, memory: &Budget) -> io::Result<Self> {
        Ok(Self::new(attributes.validated()?, SharedSketch::overdrawing(sketch, memory)))
    }

    pub fn spec(&self) -> &Spec {
        &self.shared.spec
    }

    /// The latest survey, which may be out of date.
    pub fn survey(&self) -> Survey {
        *self.shared.survey.lock()
    }

    pub fn needs_survey(&self, now: Millis) -> bool {
        self.survey().basis != Some(self.basis(now))
    }

    /// Brings the survey up to date, unless the sketch is being written to. It never waits.
    pub fn renew_survey(&self, now: Millis) {
        let Some(sketch) = self.shared.try_read().filter(|_| self.needs_survey(now)) else { return };
        let Ok(view) = sketch.view(Period::default(), Some(now)) else { return };
        *self.shared.survey.lock() = Survey { time: now, basis: Some(self.basis(now)), ..Survey::of(&view) };
    }

    fn basis(&self, now: Millis) -> (Totals, i64) {
        (self.gauges.totals, self.gauges.total_weight(self.spec(), now))
    }

    pub fn drift(&self, now: Millis) -> Option<f64> {
        self.gauges.drift(self.spec(), self.gauges.total_weight(self.spec(), now))
    }

    pub fn info(&self, name: &Name, now: Millis) -> SketchInfo {
        self.info_with(name, self.gauges.total_weight(self.spec(), now), self.survey())
    }

    pub fn info_with(
        &self,
        name: &Name,
        total_weight: i64,
        Survey { distinct_keys, crowding, .. }: Survey,
    ) -> SketchInfo {
        let mut warnings = self.gauges.warnings(self.spec(), total_weight);
        warnings.extend(crowding.map(|crowding| crowding_warning(self.spec(), crowding)));
        SketchInfo {
            distinct_keys,
            crowding,
            interval: None,
            tenant: name.tenant().into(),
            name: name.id().into(),
            spec: self.spec().clone(),
            durability: self.attributes.durability(),
            total_weight,
            warnings,
            learning: self.gauges.learning.as_deref().copied(),
            routing: self.gauges.routing(self.spec()),
            shard: None,
            inserted_keys: Default::default(),
            create_time: system_time(self.attributes.created),
            expire_time: self.attributes.expires.map(system_time),
        }
    }
}

pub struct StoredModel {
    pub model: Arc<Model>,
    pub created: Millis,
    pub memory: Permit,
}

impl StoredModel {
    /// The memory that is counted for a model whose file has this length.
    pub fn memory_bytes(file_bytes: u64) -> u64 {
        file_bytes + 1024
    }

    /// For a model that was read from a file or a log. It is loaded even if the limit on memory has been lowered.
    pub fn decoded(head: ModelHead, file: Vec<u8>, memory: &Budget) -> io::Result<Arc<Self>> {
        let canaries = head.canaries.try_into().ok().filter(|_| head.created < YEAR_10_000);
        let canaries = canaries.ok_or_else(|| invalid_data("its model's head is not valid"))?;
        let memory = memory.overdraw(Self::memory_bytes(file.len() as u64));
        let model = Model::new(file.into_boxed_slice().into(), canaries);
        Ok(Arc::new(Self { model, created: head.created, memory }))
    }

    pub fn head(&self) -> ModelHead {
        let checksum = crc32fast::hash(&self.model.file);
        ModelHead { created: self.created, canaries: self.model.canaries.into(), checksum }
    }

    pub fn info(&self, name: &Name) -> ModelInfo {
        ModelInfo {
            tenant: name.tenant().into(),
            id: ModelId::new(name.id(), self.model.digest),
            task: self.model.task,
            size_bytes: self.model.file.len() as u64,
            create_time: system_time(self.created),
        }
    }
}
