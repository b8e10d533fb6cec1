//! The sketches that one `insert` feeds, and the field that each takes its keys from.

use anyhow::{Result, bail, ensure};
use serde_json::json;

use crate::cli::output::print_json;
use crate::client::{self, Client};
use crate::input::Format;
use crate::progress::note;
use crate::text::grouped;

const MAX_OTHER_SKETCHES: usize = 15;

pub struct Targets {
    /// The format of the first sketch.
    pub format: Format,
    first: String,
    others: Vec<(String, String)>,
}

/// A sketch that exists.
#[derive(Clone)]
pub struct Target {
    pub name: String,
    pub format: Format,
    /// What notes about this sketch begin with. It is empty if there is no other.
    pub label: String,
    has_groups: bool,
}

impl Targets {
    pub fn new(first: String, others: Vec<(String, String)>, format: Format) -> Result<Self> {
        ensure!(others.len() <= MAX_OTHER_SKETCHES, "--also may be given up to {MAX_OTHER_SKETCHES} times");
        for (index, (name, _)) in others.iter().enumerate() {
            let is_repeated = *name == first || others[..index].iter().any(|(earlier, _)| earlier == name);
            ensure!(!is_repeated, "the sketch {name} is named twice; each takes one field");
        }
        Ok(Self { format, first, others })
    }

    pub async fn describe(&self, client: &Client) -> Result<Vec<Target>, client::Error> {
        let others = self.others.iter().map(|(name, field)| (name, self.format.clone().with_key(field)));
        let mut described = Vec::new();
        for (name, format) in [(&self.first, self.format.clone())].into_iter().chain(others) {
            described.push((name, format, client.describe(name).await?.spec));
        }
        let has_any_window = described.iter().any(|(.., spec)| spec.window().is_some());
        let has_any_groups = described.iter().any(|(.., spec)| spec.groups().is_some());
        let targets = described.into_iter().map(|(name, format, spec)| {
            // Times are for the sketches that have a window. If none has, the server says that they are a mistake.
            let format =
                if has_any_window && spec.window().is_none() { format.without_times() } else { format };
            // The same goes for groups.
            let format =
                if has_any_groups && spec.groups().is_none() { format.without_groups() } else { format };
            let label = if self.others.is_empty() { String::new() } else { format!("{name}: ") };
            Target {
                name: name.clone(),
                format: format.for_sketch(&spec),
                label,
                has_groups: spec.groups().is_some(),
            }
        });
        Ok(targets.collect())
    }
}

impl Target {
    /// The server would refuse the first batch too, but cannot name the flag.
    pub fn check_groups(&self) -> Result<()> {
        let Self { name, has_groups, .. } = self;
        match (has_groups, self.format.has_groups()) {
            (true, false) => bail!(
                "{name} has groups; say where each key's group is, with --group-column or --group-field"
            ),
            (false, true) => bail!("{name} has no groups; `create --groups` makes a sketch that has"),
            _ => Ok(()),
        }
    }

    /// Says how many keys this run has counted.
    pub fn report(&self, keys: u64, late_keys: u64, seconds: f64, is_json: bool) -> Result<()> {
        if is_json {
            print_json(&json!({ "name": self.name, "keys": keys, "late_keys": late_keys }))?;
        } else {
            note(format!("{}counted {} keys in {seconds:.2} s", self.label, grouped(keys)));
        }
        Ok(())
    }
}
