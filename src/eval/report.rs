//! The findings as one page that needs no other file.

use anyhow::Result;
use html_escape::encode_text;

use super::plot::{self, Curve};
use super::{Evaluation, Score};
use crate::sketch::{MAX_MEMORY, Queries};

const STYLE: &str = "body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem; display: block; overflow-x: auto }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #d8dee4; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
pre { background: #f3f5f7; padding: .7rem 1rem; border-radius: 6px; overflow-x: auto }
svg { max-width: 100%; height: auto; display: block; margin: 1.5rem 0 }
h1, p { overflow-wrap: anywhere }";

/// What the command line also prints, as plain text.
pub struct Findings {
    pub source: String,
    pub summary: String,
    /// The first row is the headings.
    pub table: Vec<Vec<String>>,
    pub notes: Vec<String>,
    /// Each recommendation, and its commands.
    pub advice: Vec<(String, Vec<String>)>,
}

/// Every contestant, from a sixteenth of this memory to four times it.
pub fn sweep(evaluation: &Evaluation<'_>, memory: u64, mut on_step: impl FnMut()) -> Result<Vec<Curve>> {
    let sizes =
        (0..SWEEP_SIZES).map(|doublings| (memory << doublings) / 16).filter(|&size| size <= MAX_MEMORY);
    let mut curve = |contestant| {
        let scores = sizes.clone().inspect(|_| on_step()).map(|size| evaluation.try_score(contestant, size));
        Ok(scores.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    };
    evaluation.contestants.iter().map(&mut curve).collect()
}

pub const SWEEP_SIZES: u64 = 7;

pub fn error_plot(curves: &[Curve], queries: Queries) -> Result<String> {
    let title = match queries {
        Queries::Uniform => "Mean error over distinct keys",
        Queries::Weighted => "Mean error, with each key as often as it occurs",
    };
    plot::errors(title, curves, |score| score.error(queries))
}

pub fn page(evaluation: &Evaluation<'_>, findings: &Findings, curves: &[Curve]) -> Result<String> {
    let tag = |name: &str, text: &str| format!("<{name}>{}</{name}>\n", encode_text(text));
    let row = |(index, cells): (usize, &Vec<String>)| {
        format!(
            "<tr>{}</tr>\n",
            cells.iter().map(|cell| tag(if index == 0 { "th" } else { "td" }, cell)).collect::<String>()
        )
    };
    let mut plots = [Queries::Uniform, Queries::Weighted]
        .into_iter()
        .map(|queries| error_plot(curves, queries))
        .collect::<Result<String>>()?;
    if let top @ 1.. = evaluation.top_keys() {
        let found = |score: &Score| score.top_found as f64 / top as f64;
        plots += &plot::shares(&format!("Found of the top {top} keys"), curves, found)?;
    }
    let heading = format!("Sketches for {}", findings.source);
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         {}<style>{STYLE}</style>\n{}{}<h2>What to use</h2>\n{}<h2>All kinds</h2>\n<table>\n{}</table>\n{}<h2>Against memory</h2>\n{plots}</html>\n",
        tag("title", &heading),
        tag("h1", &heading),
        tag("p", &findings.summary),
        findings
            .advice
            .iter()
            .map(|(advice, commands)| tag("p", advice) + &tag("pre", &commands.join("\n")))
            .collect::<String>(),
        findings.table.iter().enumerate().map(row).collect::<String>(),
        findings.notes.iter().map(|note| tag("p", note)).collect::<String>(),
    ))
}
