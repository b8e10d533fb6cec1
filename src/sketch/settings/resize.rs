//! Specs that are derived from another: one of a new size, and the nearest that release 0.1.0 can read.

use std::sync::Arc;

use super::{Rollups, Settings, Size};
use crate::sketch::parts::error::within;
use crate::sketch::parts::{Error, Kind, ModelId};
use crate::sketch::spec::{MAX_TOP_K, Pinned, Spec};

impl Spec {
    /// The spec with another cap on its memory, or another length of its top list.
    pub(crate) fn resized(&self, memory: Option<u64>, top_k: Option<u32>) -> Result<Spec, Error> {
        within("top_k", top_k.unwrap_or(0), 0..=MAX_TOP_K)?;
        let spec = match self.kind {
            _ if self.redis.is_some() => {
                return Err(Error::Unsupported("a key of Redis's commands keeps the shape that they report; merge it into a sketch of the size that you want".into()));
            }
            _ if self.is_resizable() => {
                let (chosen, size) = (self.chosen_settings(), memory.map(Size::Memory));
                let settings =
                    Settings { top_k: top_k.or(chosen.top_k), size: size.unwrap_or(chosen.size), ..chosen };
                let resized = Settings { is_first_revision: false, ..settings }.with_depth(self.depth)?;
                Spec { model: self.model.clone(), ..resized }
            }
            // The counters stay as they are, so the memory changes by what the key table does.
            Kind::Cms | Kind::CountSketch if memory.is_none() && self.top_k > 0 => {
                let top_k = top_k.unwrap_or(self.top_k);
                let spec =
                    Spec { top_k, key_bytes: if top_k == 0 { 0 } else { self.key_bytes }, ..self.clone() };
                Spec { memory_bytes: spec.bytes_needed(), ..spec }
            }
            _ => {
                return Err(Error::Unsupported(format!(
                    "its size cannot be changed: {}",
                    self.why_size_is_fixed()
                )));
            }
        };
        spec.check_size().map(|()| spec)
    }

    pub(crate) fn check_model_may_change(&self) -> Result<(), Error> {
        if self.takes_hints() {
            return Ok(());
        }
        let why = if self.model().is_some() { "needs it to find its counts" } else { "has none" };
        Err(Error::Unsupported(format!(
            "its model cannot be changed: this {} sketch {why}; only lwcss, and lcms or optlcms with a time window, can \
             take another",
            self.kind
        )))
    }

    /// The spec with another model, which must be allowed.
    pub(crate) fn with_model(self, id: ModelId) -> Spec {
        Spec { model: Some(Arc::new(Pinned { id, network: None })), ..self }
    }

    /// Whether its memory can be changed.
    pub(crate) fn is_resizable(&self) -> bool {
        (self.kind == Kind::Compact || self.learns()) && self.redis.is_none()
    }

    /// A spec that release 0.1.0 can read, and that merges with this one if any does.
    pub(crate) fn for_first_release(&self) -> Spec {
        if self.learns() {
            return Spec { kind: Kind::Compact, model: None, ..self.clone() }.for_first_release();
        }
        let windows = self.finest().map(|window| Arc::new(vec![window]));
        let plain = Spec {
            windows,
            redis: None,
            is_revised: false,
            registers: 0,
            groups: 0,
            list_bytes: 0,
            ..self.clone()
        };
        let (rollups, chosen) = (Rollups::default(), self.chosen_settings());
        let by_same_settings =
            Settings { is_first_revision: true, distinct: None, groups: None, rollups, ..chosen };
        match self.is_revised.then(|| by_same_settings.with_depth(self.depth)) {
            Some(Ok(spec)) if spec.check_size().is_ok() => spec,
            _ => Spec { memory_bytes: plain.bytes_needed(), ..plain },
        }
    }

    /// The settings that give this spec. What has its default is left unset, and so follows a new size.
    fn chosen_settings(&self) -> Settings {
        let size = match self.sized_by_memory {
            true => Size::Memory(self.memory_bytes),
            false => Size::Shape { width: self.width, depth: self.depth },
        };
        let (kind, seed, window, panes) = (self.kind, self.seed, self.window(), self.panes());
        let mut settings = Settings {
            kind,
            size,
            seed,
            window,
            panes,
            rollups: self.rollups().into_iter().collect(),
            groups: self.groups(),
            is_first_revision: !self.is_revised,
            ..Settings::default()
        };
        let differs = |settings: &Settings, field: fn(&Spec) -> u32| {
            settings.with_depth(self.depth).map_or(true, |default| field(&default) != field(self))
        };
        settings.distinct = (self.is_revised
            && differs(&settings.top_k(self.groups.min(1)), |spec| spec.registers.into()))
        .then_some(self.registers > 0);
        settings.top_k = differs(&settings, |spec| spec.top_k).then_some(self.top_k);
        let has_own_room =
            differs(&settings, |spec| spec.key_bytes) || differs(&settings, |spec| spec.list_bytes);
        settings.key_bytes = (has_own_room && self.top_k > 0).then_some(self.key_bytes);
        settings
    }
}

impl Settings {
    /// Keys keep their places only if the rows stay, so a sketch of another depth than the default keeps it.
    fn with_depth(&self, depth: u32) -> Result<Spec, Error> {
        match self.size {
            Size::Memory(bytes) => self.fit(bytes, depth, self.blank()?),
            _ => self.budget(),
        }
    }
}
