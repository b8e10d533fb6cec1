//! An evaluation's scores as a table, as advice with commands, and as JSON.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytesize::ByteSize;
use serde_json::{Value, json};

use crate::eval::report::Findings;
use crate::eval::{Advice, Evaluation, Job, Score, Window};
use crate::input::Format;
use crate::sketch::{Kind, Queries};
use crate::text::{escape, grouped, rounded};

/// The table's headings, each with what it means.
pub const COLUMNS: [(&str, &str); 10] = [
    ("Kind", "The kind of sketch, as the flag --kind takes it."),
    ("Memory", "All that the sketch holds, with its share of any trained model."),
    (
        "Mean error",
        "How far an estimate is from the true count, on average over the distinct keys. Lower is better.",
    ),
    (
        "Weighted",
        "The same average with each key as often as it occurs. Go by it if you mostly ask about frequent keys.",
    ),
    ("Worst", "The largest error of any key."),
    ("Too low", "How many keys read below their true count. A rate limiter needs 0 here."),
    (
        "In bounds",
        "The share of the keys whose true count lies between the lower and the upper bound. 99% is promised.",
    ),
    ("Top", "How many of the truly heaviest keys are on the sketch's top list."),
    (
        "Inserts",
        "Millions of keys counted a second by the sketch alone, without a server, on the machine that made this page.",
    ),
    ("Queries", "Millions of keys answered a second, measured in the same way."),
];

pub struct Wording<'a> {
    evaluation: &'a Evaluation<'a>,
    scores: &'a [Score],
    advice: Advice,
    files: &'a [PathBuf],
    format: &'a Format,
}

/// As a shell takes it.
fn word(text: &[u8]) -> String {
    let escaped = escape(text);
    match escaped.as_bytes() == text {
        true => shlex::try_quote(&escaped).map_or(String::new(), Into::into),
        false => format!("$'{}'", escaped.replace('\'', r"\'")),
    }
}

/// The flags that say how the files were read, quoted for a shell. Each has a space before it.
pub fn input_flags(format: &Format) -> String {
    format.flags().iter().map(|flag| format!(" {}", word(flag.as_bytes()))).collect()
}

/// Exactly, unlike [`ByteSize`].
fn size(bytes: u64) -> String {
    let unit =
        [(30, "GiB"), (20, "MiB"), (10, "KiB")].into_iter().find(|&(bits, _)| bytes.trailing_zeros() >= bits);
    unit.map_or(bytes.to_string(), |(bits, name)| format!("{}{name}", bytes >> bits))
}

impl<'a> Wording<'a> {
    /// There must be a score.
    pub fn new(
        evaluation: &'a Evaluation<'a>,
        scores: &'a [Score],
        advice: Advice,
        files: &'a [PathBuf],
        format: &'a Format,
    ) -> Self {
        Self { evaluation, scores, advice, files, format }
    }

    pub fn recommended_memory(&self) -> u64 {
        self.scores[self.advice.point_queries.unwrap_or(0)].memory
    }

    /// A name for the sketch in the suggested commands, taken from the first file.
    fn name(&self) -> String {
        let stem = self.files[0].file_prefix().unwrap_or_default().to_string_lossy();
        let name = stem.replace(|character: char| !character.is_ascii_alphanumeric(), "-");
        let name = name.trim_matches('-');
        if name.is_empty() { "keys".into() } else { name[..name.len().min(64)].into() }
    }

    /// The last is `create`, and any before it make the model.
    fn commands(&self, Score { contestant, sketch_memory: memory, key_bytes, .. }: &Score) -> Vec<String> {
        let (Job { top_k, window, queries, steps, .. }, name, kind) =
            (self.evaluation.job, self.name(), contestant.kind);
        let option = |flag: &str, value: Option<String>| {
            value.map_or(String::new(), |value| format!(" --{flag} {value}"))
        };
        let number = |number: Option<u32>| number.map(|number| number.to_string());
        let window = option(
            "window",
            window.map(|window| match window {
                Window::Time(length) => humantime::format_duration(length).to_string().replace(' ', ""),
                Window::Arrivals(arrivals) => arrivals.to_string(),
            }),
        );
        let sizes = option("top-k", number(top_k)) + &option("key-bytes", number(*key_bytes));
        let create = format!("oftener create {name} --kind {kind} --memory {}{sizes}{window}", size(*memory));
        if contestant.model.is_none() {
            return vec![create];
        }
        let flags = input_flags(self.format);
        let files: Vec<_> = self.files.iter().map(|path| word(path.as_os_str().as_bytes())).collect();
        let (task, layout) = match kind {
            Kind::Meta => ("meta --adapt".into(), String::new()),
            Kind::Lwcss => (format!("next-arrival --arch ngram{window}"), String::new()),
            _ if !window.is_empty() => ("oracle".into(), String::new()),
            _ => (
                "oracle".into(),
                format!(" --queries {} --sample {}{flags}", queries.name(), files[files.len() - 1]),
            ),
        };
        vec![
            format!(
                "oftener train {task} {}{flags}{} --out {name}.onnx",
                files.join(" "),
                option("steps", number(steps))
            ),
            format!("oftener model push {name} {name}.onnx"),
            format!("{create} --model {name}{layout}"),
        ]
    }

    pub fn objects(&self) -> impl Iterator<Item = Value> {
        self.scores.iter().enumerate().map(|(index, score)| {
            let uses = [("point-queries", self.advice.point_queries), ("top-k", self.advice.top_k)];
            let uses: Vec<_> =
                uses.into_iter().filter(|&(_, best)| best == Some(index)).map(|(name, _)| name).collect();
            json!({
                "kind": score.contestant.kind.name(),
                "memory_bytes": score.sketch_memory,
                "total_bytes": score.memory,
                "model_bytes": score.contestant.model.as_ref().map(|model| model.file.len()),
                "distinct_keys": self.evaluation.distinct_keys(),
                "total_weight": self.evaluation.total_weight(),
                "mean_error": score.mean_error,
                "weighted_error": score.weighted_error,
                "worst_error": score.worst_error,
                "keys_too_low": score.too_low,
                "share_in_bounds": score.bounds.map(|(share, _)| share),
                "mean_interval": score.bounds.map(|(_, width)| width),
                "top_keys": self.evaluation.top_keys(),
                "top_keys_found": score.top_found,
                "top_relative_error": score.top_error,
                "inserts_per_second": score.inserts.round(),
                "queries_per_second": score.queries.round(),
                "recommended_for": uses,
                "commands": self.commands(score),
            })
        })
    }

    pub fn findings(&self) -> Findings {
        let Evaluation { job, events, .. } = self.evaluation;
        // The files' folders are left out, since a report may be shared with others.
        let names = self.files.iter().map(|path| escape(path.file_name().unwrap_or_default().as_bytes()));
        let source = names.collect::<Vec<_>>().join(", ");
        let source = if source == "-" { "standard input".into() } else { source };
        let summary = format!(
            "Counted {} keys from {}{source}; {}{} distinct, with a total weight of {}.",
            grouped(events.end - events.start),
            if job.trains { "the second half of " } else { "" },
            job.window.map_or("", |_| "the last window has "),
            grouped(self.evaluation.distinct_keys() as u64),
            grouped(self.evaluation.total_weight()),
        );
        let mut models: Vec<_> = self
            .scores
            .iter()
            .filter_map(|score| Some((score.contestant.label(), score.contestant.model.as_ref()?)))
            .map(|(label, model)| format!("{} for {label}", ByteSize(model.file.len() as u64)))
            .collect();
        let model_note = models.pop().map(|last| {
            let share = match job.shared_by {
                1 => "the whole of each model".into(),
                sketches => format!("1/{sketches} of each model"),
            };
            format!(
                "Memory includes {share} (see --shared-by), and speed leaves them out: {}.",
                [models, vec![last]].concat().join("; ")
            )
        });
        Findings { source, summary, table: self.table(), model_note, advice: self.sentences() }
    }

    fn table(&self) -> Vec<Vec<String>> {
        let top = format!("Top {}", self.evaluation.top_keys());
        let headings = COLUMNS.map(|(heading, _)| if heading == "Top" { &top } else { heading });
        let row = |score: &Score| {
            vec![
                score.contestant.label(),
                ByteSize(score.memory).to_string(),
                rounded(score.mean_error),
                rounded(score.weighted_error),
                rounded(score.worst_error),
                grouped(score.too_low as u64),
                score.bounds.map_or("no bounds".into(), |(share, _)| format!("{:.1}%", 100.0 * share)),
                score.top_found.to_string(),
                format!("{:.1}", score.inserts / 1e6),
                format!("{:.1}", score.queries / 1e6),
            ]
        };
        [headings.map(str::to_owned).into()].into_iter().chain(self.scores.iter().map(row)).collect()
    }

    fn sentences(&self) -> Vec<(String, Vec<String>)> {
        let queries = self.evaluation.job.queries;
        let for_counts = self.advice.point_queries.map(|best| &self.scores[best]).map(|score| {
            let error = if queries == Queries::Weighted { "weighted" } else { "mean" };
            let caveat = if score.bounds.is_none() { ", though without bounds" } else { "" };
            (
                score,
                "point queries",
                format!("with a {error} error of {}{caveat}", rounded(score.error(queries))),
            )
        });
        let for_lists = self.advice.top_k.map(|best| &self.scores[best]).map(|score| {
            let (found, wanted) = (score.top_found, self.evaluation.top_keys());
            (
                score,
                "top-k",
                format!(
                    "which finds {found} of the top {wanted} and is {}% off their counts",
                    rounded((1e5 * score.top_error).round() / 1e3)
                ),
            )
        });
        let sentence = |(score, what, why): (&Score, _, _)| {
            (format!("For {what}, use {}, {why}:", score.contestant.label()), self.commands(score))
        };
        for_counts.into_iter().chain(for_lists).map(sentence).collect()
    }
}
