//! What the report says for a reader who did not run the command: what was asked, and which kinds were left out.

use bytesize::ByteSize;

use super::wording::{COLUMNS, input_flags};
use crate::eval::report::{Background, Definitions};
use crate::eval::{Job, Score, Window};
use crate::input::Format;
use crate::sketch::{DEFAULT_TOP_K, Kind, Queries};
use crate::text::{grouped, rounded};

/// How the sketches' sizes were chosen.
#[derive(Clone, Copy)]
pub enum Goal {
    Memory(u64),
    Error(f64),
}

/// `refusals` are the contestants that were tried and failed.
pub fn background(
    job: &Job,
    goal: Goal,
    format: &Format,
    scores: &[Score],
    refusals: Definitions,
) -> Background {
    let was_tried = |kind: &Kind| {
        let is_it = |label: &str| label.split([',', ' ']).next() == Some(kind.name());
        scores.iter().any(|score| score.contestant.kind == *kind)
            || refusals.iter().any(|(label, _)| is_it(label))
    };
    let unfit = Kind::ALL.iter().filter(|kind| !was_tried(kind));
    let mut left_out: Definitions =
        unfit.map(|&kind| (kind.to_string(), why_unfit(kind, job).into())).collect();
    left_out
        .extend(refusals.into_iter().map(|(label, reason)| (label, format!("It was tried, but {reason}."))));
    Background {
        question: question(job, goal, format),
        columns: COLUMNS.map(|(_, meaning)| meaning).into(),
        left_out,
    }
}

fn question(job: &Job, goal: Goal, format: &Format) -> Definitions {
    let goal = match goal {
        Goal::Memory(bytes) => format!("Which kind is the most accurate in {}?", ByteSize(bytes)),
        Goal::Error(error) => {
            format!("How much memory does each kind need for an error of {}?", rounded(error))
        }
    };
    let period = match job.window {
        None => "All of the stream.".into(),
        Some(Window::Time(length)) => {
            format!("The last {} of the stream.", humantime::format_duration(length))
        }
        Some(Window::Arrivals(arrivals)) => format!("The last {} arrivals of the stream.", grouped(arrivals)),
    };
    let queries = match job.queries {
        Queries::Uniform => "Every distinct key alike, so the mean error decides.",
        Queries::Weighted => "Each key as often as it occurs, so the weighted error decides.",
    };
    let flags = input_flags(format);
    let reading = if flags.is_empty() { "A key on each line.".into() } else { format!("With{flags}.") };
    let models = match job.trains {
        true => "Trained on the first half of the stream. All kinds are judged on the second half.",
        false => "None were trained.",
    };
    let top = format!("The heaviest {} keys.", grouped(job.top_k.unwrap_or(DEFAULT_TOP_K)));
    let terms = [
        ("Question", goal),
        ("Counted", period),
        ("Asked about", queries.into()),
        ("Top list", top),
        ("Keys were read", reading),
        ("Models", models.into()),
    ];
    terms.map(|(term, text)| (term.into(), text)).into()
}

fn why_unfit(kind: Kind, job: &Job) -> &'static str {
    match (kind, job.window) {
        (Kind::Wcss | Kind::Lwcss, _) => "It counts only a window of arrivals, as with --window 100000.",
        (_, Some(Window::Arrivals(_))) => "It cannot count a window of arrivals.",
        (Kind::Bubble | Kind::Meta, Some(_)) => "It cannot count a time window.",
        (Kind::OptLcms, Some(_)) => "In a time window it is the same as lcms.",
        (Kind::Lcms | Kind::OptLcms, None) if !job.trains => {
            "Without a time window it needs a model, which --train makes from a stream that has no negative weights."
        }
        _ => "The stream has negative weights, which it cannot take.",
    }
}
