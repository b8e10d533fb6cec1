//! The kinds that fit a job, each with the model that was trained for it.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;

use super::{Job, Recording, Window};
use crate::oracle::{self, score_here};
use crate::sketch::meta::network::Network;
use crate::sketch::{self, Batch, Kind, ModelId, Pinned, Sample, Settings, Spec, Tally};
use crate::train::{Arrivals, Counts, Loss, MetaRecipe, Recipe, Tasks};

const SCORED_AT_ONCE: usize = 8192;

#[derive(Clone)]
pub struct Contestant {
    pub kind: Kind,
    pub model: Option<Arc<Model>>,
}

pub struct Model {
    pub file: Vec<u8>,
    /// The model's score for each key, by the key's number. A `meta` model has none.
    pub scores: Vec<f32>,
    sample: Option<Sample>,
}

/// Is told what happens while models are trained.
pub trait Progress {
    /// Returns what takes the loss of each step.
    fn begin(&mut self, what: &str, steps: u32) -> Box<dyn FnMut(f32)>;

    fn left_out(&mut self, what: &str, reason: &str);
}

impl Contestant {
    pub fn label(&self) -> String {
        match (self.kind, &self.model) {
            (Kind::Meta, Some(_)) => "meta, adapted".into(),
            // These can do without a model.
            (kind, Some(model)) if model.sample.is_none() => format!("{kind}, trained"),
            (kind, _) => kind.to_string(),
        }
    }

    /// The bytes of its model that each of so many sketches pays for.
    pub fn model_share(&self, shared_by: u64) -> u64 {
        self.model.as_ref().map_or(0, |model| model.file.len() as u64 / shared_by)
    }

    pub(super) fn spec(&self, settings: Settings) -> Result<Spec, sketch::Error> {
        let settings = settings.kind(self.kind);
        let Some(Model { file, sample, .. }) = self.model.as_deref() else { return settings.resolve() };
        let id = ModelId::new("model", oracle::digest(file));
        match sample {
            Some(sample) => settings.plan(id, sample, |keys| score_here(file, keys)),
            None => settings.resolve_with(Pinned {
                id,
                network: (self.kind == Kind::Meta).then(|| Network::ending(file)).flatten(),
            }),
        }
    }
}

/// The contestants that need no training, in order of preference.
pub fn untrained(job: &Job, recording: &Recording) -> Vec<Contestant> {
    let kinds: &[Kind] = match job.window {
        None => &[Kind::Compact, Kind::Cms, Kind::CountSketch, Kind::Bubble, Kind::Meta],
        Some(Window::Time(_)) => &[Kind::Compact, Kind::Cms, Kind::CountSketch, Kind::Lcms],
        Some(Window::Arrivals(_)) => &[Kind::Wcss, Kind::Lwcss],
    };
    let fitting = kinds.iter().filter(|kind| kind.is_linear() || !recording.has_negative_weights);
    fitting.map(|&kind| Contestant { kind, model: None }).collect()
}

/// The weights must not be negative.
pub fn trained(
    job: &Job,
    recording: &Recording,
    past: Range<u64>,
    progress: &mut dyn Progress,
) -> Result<Vec<Contestant>> {
    let (recipe, mut contestants) = (Recipe { steps: job.steps, ..Recipe::default() }, Vec::new());
    let mut enter =
        |kinds: &[Kind], model: Result<Model>, progress: &mut dyn Progress| match model.map(Arc::new) {
            Ok(model) => {
                contestants.extend(kinds.iter().map(|&kind| Contestant { kind, model: Some(model.clone()) }))
            }
            Err(reason) => kinds
                .iter()
                .for_each(|kind| progress.left_out(&format!("{kind} with a model"), &format!("{reason:#}"))),
        };
    if let Some(Window::Arrivals(window)) = job.window {
        let mut arrivals = Arrivals::new(window);
        recording.play(past, |played| {
            let mut entries = played.batch.iter().filter(|&(_, weight)| weight != 0);
            entries
                .try_for_each(|(key, weight)| arrivals.add(key, weight))
                .map_err(|reason| anyhow::anyhow!("a key {reason}"))
        })?;
        let trained =
            arrivals.train(&recipe, progress.begin("training the predictor of lwcss", recipe.steps()));
        enter(&[Kind::Lwcss], trained.and_then(|(file, _)| scoring(file, recording, None)), progress);
        return Ok(contestants);
    }

    let mut tally = Tally::new();
    recording.play(past, |played| Ok(tally.add(played.batch)?))?;
    let oracle = Counts::new(&tally, Loss::default(), None).and_then(|counts| {
        counts.train(&recipe, progress.begin("training the oracle of lcms and optlcms", recipe.steps()))
    });
    let sample = job.window.is_none().then(|| tally.sample());
    enter(&[Kind::Lcms, Kind::OptLcms], oracle.and_then(|file| scoring(file, recording, sample)), progress);
    if job.window.is_some() {
        return Ok(contestants);
    }
    let adapted = Tasks::like(&tally).and_then(|tasks| {
        let recipe = MetaRecipe { tasks, steps: job.steps, seed: 0 };
        recipe.train(progress.begin("adapting meta", recipe.steps()))
    });
    enter(&[Kind::Meta], adapted.map(|file| Model { file, scores: Vec::new(), sample: None }), progress);
    Ok(contestants)
}

fn scoring(file: Vec<u8>, recording: &Recording, sample: Option<Sample>) -> Result<Model> {
    let (len, mut scores) = (recording.distinct_keys(), Vec::new());
    for first in (0..len).step_by(SCORED_AT_ONCE) {
        let keys = (first..len.min(first + SCORED_AT_ONCE)).map(|number| recording.key(number));
        scores.extend(score_here(&file, &Batch::from_keys(keys)?));
    }
    Ok(Model { file, scores, sample })
}
