//! `oftener eval`

mod background;
mod wording;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use bytesize::ByteSize;
use clap::{ArgGroup, Args};

use super::Globals;
use super::export::Target;
use super::output::{print_json, print_table};
use crate::eval::report::{self, Definitions, Findings};
use crate::eval::{Advice, Evaluation, Job, Progress, Recording, Score, Window};
use crate::input::{Chunk, Format, Input};
use crate::options::values;
use crate::progress;
use crate::progress::note;
use crate::sketch::{self, Queries};
use crate::text::rounded;
use background::{Goal, background};
use wording::Wording;

/// Find out which kind suits your keys, and how much memory it needs; this needs no server
///
/// Every kind that fits the job counts the stream in equal bytes, and is judged against the exact counts.
#[derive(Args)]
#[command(group = ArgGroup::new("size").args(["memory", "error"]))]
#[command(
    after_help = "Examples:\n  oftener eval urls.txt --memory 64KiB\n  oftener eval urls.txt --error 1 --report urls.html\n  \
                        oftener eval flows.csv --column address --weight-column bytes --memory 16KiB --train --shared-by 100"
)]
pub struct Eval {
    /// The stream; - for standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The size of every sketch, with its share of any model [default: 1MiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    memory: Option<u64>,
    /// Find the size that keeps the mean error within this count, or this share of the total weight, such as 2 or 0.001%
    #[arg(long, value_name = "N", value_parser = tolerance)]
    error: Option<Tolerance>,
    /// Whether all distinct keys will be asked about alike, or each as often as it occurs
    #[arg(long, default_value = "uniform", value_parser = values::queries())]
    queries: Queries,
    /// How many of the heaviest keys to list; 0 for none [default: 100]
    #[arg(long, value_name = "K")]
    top_k: Option<u32>,
    /// Room for each listed key's text [default: as for create, or more if the top keys need it]
    #[arg(long, value_name = "BYTES")]
    key_bytes: Option<u32>,
    /// Judge the counts of the last TIME, such as 5m, or of the last N arrivals, at the end of the stream
    #[arg(long, value_name = "TIME|N", value_parser = values::window)]
    window: Option<Window>,
    /// Train models on the first half, and judge all kinds on the second
    #[arg(long)]
    train: bool,
    /// Steps of each training [default: as for train]
    #[arg(long, value_name = "N", requires = "train", value_parser = super::train::steps())]
    steps: Option<u32>,
    /// How many sketches will share a trained model. Each is charged that share of its bytes
    #[arg(long, value_name = "N", requires = "train", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    shared_by: u64,
    /// Write a page with plots of error against memory; for a name that ends in .svg, one plot alone
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy)]
enum Tolerance {
    Count(f64),
    Share(f64),
}

fn tolerance(text: &str) -> Result<Tolerance, &'static str> {
    let number =
        text.trim_end_matches('%').parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0);
    let tolerance = number.map(|number| {
        if text.ends_with('%') { Tolerance::Share(number / 100.0) } else { Tolerance::Count(number) }
    });
    tolerance.ok_or("expected a count such as 2 or 0.5, or a share such as 0.001%")
}

/// Tells the user what happens, and remembers which contestants were left out and why.
#[derive(Default)]
struct Notes(Definitions);

impl Progress for Notes {
    fn begin(&mut self, what: &str, steps: u32) -> Box<dyn FnMut(f32)> {
        note(what);
        let mut steps = progress::Steps::new(steps);
        Box::new(move |loss| steps.advance(loss))
    }

    fn left_out(&mut self, what: &str, reason: &str) {
        note(format!("note: {what} is left out: {reason}"));
        self.0.push((what.into(), reason.into()));
    }
}

impl Eval {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let page = self
            .report
            .as_deref()
            .map(|path| Target::create_apart_from(path, &self.files).map(|_| path.to_owned()))
            .transpose()?;
        // Before a long file is read.
        let Self { top_k, key_bytes, .. } = self;
        sketch::Settings { top_k, key_bytes, ..Default::default() }
            .memory(self.memory.unwrap_or(sketch::MAX_MEMORY))
            .resolve()?;

        let recording = self.record().await?;
        let is_json = globals.json;
        let report = tokio::task::spawn_blocking(move || self.judge(&recording, is_json)).await??;
        if let Some((path, report)) = page.zip(report) {
            Target::create(&path)?.fill(report.as_bytes()).await?;
            note(format!("wrote {}", path.display()));
        }
        Ok(())
    }

    async fn record(&self) -> Result<Recording> {
        let (input, mut recording) = (Input::open(&self.files, self.format.clone())?, Recording::new()?);
        let input = input.with_time_window(matches!(self.window, Some(Window::Time(_))));
        let bar = progress::bytes(input.total_bytes());
        let mut chunks = input.read(bar);
        while let Some(Chunk { batch, origin, .. }) = chunks.recv().await.transpose()? {
            recording.add(&batch).map_err(|error| match error.downcast_ref() {
                Some(sketch::Error::Entry { index, reason }) => {
                    anyhow!("{} {reason}", origin.describe(*index).unwrap_or_default())
                }
                _ => error,
            })?;
        }
        Ok(recording)
    }

    /// Prints the findings, and returns the report if one is wanted.
    fn judge(&self, recording: &Recording, is_json: bool) -> Result<Option<String>> {
        let Self { top_k, key_bytes, window, queries, steps, shared_by, .. } = *self;
        let (job, mut notes) = (
            Job { top_k, key_bytes, window, queries, trains: self.train, steps, shared_by },
            Notes::default(),
        );
        let evaluation = Evaluation::new(job, recording, &mut notes)?;
        let goal = match self.error {
            None => Goal::Memory(self.size()),
            Some(Tolerance::Count(count)) => Goal::Error(count),
            Some(Tolerance::Share(share)) => {
                Goal::Error(share * evaluation.total_weight().unsigned_abs() as f64)
            }
        };
        let scores = scores(&evaluation, goal, &mut notes)?;
        let advice = Advice::new(&evaluation, &scores, self.error.map_or(self.size(), |_| u64::MAX))?;
        let wording = Wording::new(&evaluation, &scores, advice, &self.files, &self.format);
        let findings = wording.findings();
        let printed = if is_json {
            wording.objects().try_for_each(|object| print_json(&object))
        } else {
            print(&findings)
        };
        let Some(path) = &self.report else { return Ok(printed.map(|()| None)?) };
        // The report is still written if nobody reads the rest.
        printed
            .or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })?;

        let bar = progress::items(evaluation.contestants.len() as u64 * report::SWEEP_SIZES, "plotting");
        let curves = report::sweep(&evaluation, wording.recommended_memory(), || bar.inc(1))?;
        match path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
            true => report::error_plot(&curves, queries).map(Some),
            false => {
                let background = background(&job, goal, &self.format, &scores, notes.0);
                report::page(&evaluation, &findings, background, &curves).map(Some)
            }
        }
    }

    fn size(&self) -> u64 {
        self.memory.unwrap_or(sketch::DEFAULT_MEMORY)
    }
}

fn scores(evaluation: &Evaluation<'_>, goal: Goal, notes: &mut Notes) -> Result<Vec<Score>> {
    let bar = progress::items(evaluation.contestants.len() as u64, "counting");
    let (mut scores, mut refusals) = (Vec::new(), Vec::new());
    for contestant in bar.wrap_iter(evaluation.contestants.iter()) {
        let outcome = match goal {
            Goal::Memory(bytes) => {
                evaluation.try_score_within(contestant, bytes)?.map_err(|error| error.to_string())
            }
            Goal::Error(error) => evaluation.smallest_within(contestant, error)?.ok_or_else(|| {
                let most = ByteSize(evaluation.most_memory());
                format!("it keeps within an error of {} in no size up to {most}", rounded(error))
            }),
        };
        match outcome {
            Ok(score) => scores.push(score),
            Err(reason) => refusals.push((contestant.label(), reason)),
        }
    }
    bar.finish_and_clear();
    if let (true, Some((label, reason))) = (scores.is_empty(), refusals.first()) {
        bail!("no kind fits; as for {label}, {reason}");
    }
    refusals.iter().for_each(|(label, reason)| notes.left_out(label, reason));
    Ok(scores)
}

fn print(Findings { summary, table, model_note, advice, .. }: &Findings) -> io::Result<()> {
    writeln!(io::stdout(), "{summary}\n")?;
    let headings: Vec<_> = table[0]
        .iter()
        .enumerate()
        .map(|(column, heading)| format!("{}{}", if column == 0 { "" } else { ">" }, heading.to_uppercase()))
        .collect();
    print_table(&headings.iter().map(String::as_str).collect::<Vec<_>>(), table[1..].into())?;
    let notes = [
        "\nErrors are |estimate - count|: the mean over distinct keys, the mean weighted by count, and the worst.",
        "Speeds are in millions of keys a second, in this process.",
    ];
    notes.into_iter().chain(model_note.as_deref()).try_for_each(|note| writeln!(io::stdout(), "{note}"))?;
    advice
        .iter()
        .try_for_each(|(advice, commands)| writeln!(io::stdout(), "\n{advice}\n  {}", commands.join("\n  ")))
}
