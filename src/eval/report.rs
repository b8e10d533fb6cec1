//! The findings as one page that needs no other file.

use anyhow::Result;
use html_escape::{encode_double_quoted_attribute, encode_text};

use super::plot::{self, Curve, Layout};
use super::{Evaluation, Score};
use crate::sketch::{MAX_MEMORY, Queries};

const STYLE: &str = include_str!("report.css");

/// What the command line also prints, as plain text.
pub struct Findings {
    pub source: String,
    pub summary: String,
    /// The first row is the headings.
    pub table: Vec<Vec<String>>,
    /// How trained models are counted, if there are any.
    pub model_note: Option<String>,
    /// Each recommendation, and its commands.
    pub advice: Vec<(String, Vec<String>)>,
}

/// Terms, each with what there is to say about it.
pub type Definitions = Vec<(String, String)>;

/// What the page tells a reader who did not run the command.
pub struct Background {
    pub question: Definitions,
    /// One sentence for each column of the table, in its order.
    pub columns: Vec<&'static str>,
    /// Each kind that is not in the table, with the reason.
    pub left_out: Definitions,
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

fn error_title(queries: Queries) -> &'static str {
    match queries {
        Queries::Uniform => "Mean error over distinct keys",
        Queries::Weighted => "Mean error, with each key as often as it occurs",
    }
}

pub fn error_plot(curves: &[Curve], queries: Queries) -> Result<String> {
    plot::errors(Layout::Wide, error_title(queries), curves, |score| score.error(queries))
}

fn tag(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>\n", encode_text(text))
}

fn definitions(terms: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    let items = terms.into_iter().map(|(term, text)| tag("dt", term.as_ref()) + &tag("dd", text.as_ref()));
    format!("<dl>\n{}</dl>\n", String::from_iter(items))
}

/// Each cell carries its heading, which a phone shows above it.
fn table(headings: &[String], rows: &[Vec<String>]) -> String {
    let cell = |(heading, text): (&String, &String)| {
        format!("<td data-heading=\"{}\">{}</td>", encode_double_quoted_attribute(heading), encode_text(text))
    };
    let row = |cells: &Vec<String>| {
        format!("<tr>{}</tr>\n", String::from_iter(headings.iter().zip(cells).map(cell)))
    };
    let head = String::from_iter(headings.iter().map(|heading| tag("th", heading)));
    format!("<table>\n<tr>{head}</tr>\n{}</table>\n", String::from_iter(rows.iter().map(row)))
}

/// A plot in both layouts. The style shows the one that fits.
fn figure(title: &str, draw: impl Fn(Layout) -> Result<String>) -> Result<String> {
    let (wide, narrow, caption) = (draw(Layout::Wide)?, draw(Layout::Narrow)?, tag("figcaption", title));
    Ok(format!(
        "<figure class=\"wide\">{wide}</figure>\n<figure class=\"narrow\">{caption}{narrow}</figure>\n"
    ))
}

fn plots(evaluation: &Evaluation<'_>, curves: &[Curve]) -> Result<String> {
    let mut plots = String::new();
    for queries in [Queries::Uniform, Queries::Weighted] {
        let title = error_title(queries);
        plots += &figure(title, |layout| plot::errors(layout, title, curves, |score| score.error(queries)))?;
    }
    if let top @ 1.. = evaluation.top_keys() {
        let (title, found) =
            (format!("Found of the top {top} keys"), |score: &Score| score.top_found as f64 / top as f64);
        plots += &figure(&title, |layout| plot::shares(layout, &title, curves, found))?;
    }
    Ok(plots)
}

pub fn page(
    evaluation: &Evaluation<'_>,
    Findings { source, summary, table: rows, model_note, advice }: &Findings,
    Background { question, columns, left_out }: Background,
    curves: &[Curve],
) -> Result<String> {
    let heading = format!("Sketches for {source}");
    let advice = advice.iter().map(|(advice, commands)| tag("p", advice) + &tag("pre", &commands.join("\n")));
    let parts = [
        tag("title", &heading),
        format!("<style>{STYLE}</style>\n"),
        tag("h1", &heading),
        tag("p", summary),
        tag("h2", "What was asked") + &definitions(question),
        tag("h2", "What to use") + &String::from_iter(advice),
        tag("h2", "The kinds that were compared") + &table(&rows[0], &rows[1..]),
        model_note.as_deref().map(|note| tag("p", note)).unwrap_or_default(),
        tag("h3", "What the columns mean") + &definitions(rows[0].iter().zip(columns)),
        tag("h2", "The kinds that were left out") + &definitions(left_out),
        tag("h2", "Against memory") + &plots(evaluation, curves)?,
    ];
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n{}</html>\n",
        parts.concat()
    ))
}
