//! How busy sketches are and how precise, for the console.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::access::{Pass, Read};
use super::{Engine, Error};
use crate::resource::{Name, SketchInfo};
use crate::sketch::Period;

#[derive(Default)]
pub struct Vitals {
    /// Since the server started.
    pub inserted_keys: u64,
    /// How far apart a key's bounds are at most, for a kind that has one such figure.
    pub spread: Option<i64>,
}

impl Engine {
    /// Of some sketches of the pass's tenant. One that has just gone has none.
    pub async fn vitals(
        self: &Arc<Self>,
        pass: &Pass<Read>,
        sketches: &[SketchInfo],
    ) -> Result<Vec<Vitals>, Error> {
        let tenant = pass.name()?.tenant();
        let names: Vec<_> = sketches.iter().map(|info| Name::new(tenant, &info.name).ok()).collect();
        let of = |engine: &Self, name: &Name| {
            let (lane, held) = (engine.lane(name).ok()?, engine.sketch(name).ok()?);
            let spread = held.read().view(Period::default(), Some(engine.now())).ok()?.spread();
            Some(Vitals { inserted_keys: lane.inserted_keys.load(Relaxed), spread })
        };
        let all = move |engine: &Self| {
            names
                .iter()
                .map(|name| name.as_ref().and_then(|name| of(engine, name)).unwrap_or_default())
                .collect()
        };
        Ok(self.off_thread(all).await)
    }
}
