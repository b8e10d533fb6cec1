//! What commands show on standard error: notes, and on a terminal progress bars.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::text::is_hazard;

/// A line on standard error. It may hold file names and a server's words.
pub fn note(message: impl AsRef<str>) {
    let message = message.as_ref().replace(|character| character != '\n' && is_hazard(character), "\u{fffd}");
    let _ = writeln!(io::stderr(), "{message}");
}

/// Counts bytes, of `total` if that is known. It clears itself when dropped.
pub fn bytes(total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => {
            (ProgressBar::new(total), "{wide_bar} {binary_bytes}/{binary_total_bytes}  {eta} left  {msg}")
        }
        None => (ProgressBar::no_length(), "{spinner} {binary_bytes}  {binary_bytes_per_sec}  {msg}"),
    };
    bar.with_style(ProgressStyle::with_template(template).expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}

/// Counts pieces of work. It clears itself when dropped.
pub fn items(total: u64, what: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {msg} {pos}/{len}").expect("the template is valid");
    ProgressBar::new(total).with_style(style).with_message(what).with_finish(ProgressFinish::AndClear)
}

/// The steps of a training run, with its loss: a bar on a terminal, and otherwise a line for each tenth.
pub struct Steps {
    bar: ProgressBar,
    total: u64,
    /// Smoothed over about fifty steps.
    loss: f32,
}

impl Steps {
    pub fn new(total: u32) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} step {pos}/{len}  {eta} left  {msg}");
        let bar = ProgressBar::new(total.into()).with_style(style.expect("the template is valid"));
        Self { bar: bar.with_finish(ProgressFinish::AndClear), total: total.into(), loss: 0.0 }
    }

    pub fn advance(&mut self, loss: f32) {
        self.bar.inc(1);
        let step = self.bar.position();
        self.loss += (loss - self.loss) / step.min(50) as f32;
        self.bar.set_message(format!("loss {:.4}", self.loss));
        if self.bar.is_hidden() && step.is_multiple_of(self.total.div_ceil(10)) {
            note(format!("step {step} of {}: loss {:.4}", self.total, self.loss));
        }
    }
}
