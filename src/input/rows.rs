//! Turns a row's fields into a key with its weight and time, whatever the format.

use std::cell::RefCell;
use std::time::SystemTime;

use anyhow::Result;
use bstr::ByteSlice;
use jiff::tz::TimeZone;

use super::Format;
use super::columns::Picked;
use super::fault::Fault;
use super::numbers::Numbers;
use super::sink::Sink;
use super::times::Times;
use crate::sketch::{MAX_SKEW, millis};
use crate::text::quote;

pub struct Rows<'a> {
    pub sink: &'a RefCell<Sink>,
    format: &'a Format,
    numbers: Numbers,
    times: Times,
    /// The last time and its text. A busy log repeats it, and comparing is much quicker than parsing.
    last_time: Option<(Vec<u8>, SystemTime)>,
    count: u64,
    last_weight: i64,
    sum_of_weights: i128,
}

impl<'a> Rows<'a> {
    pub fn new(format: &'a Format, has_commas_between_fields: bool, sink: &'a RefCell<Sink>) -> Self {
        let times = Times {
            zone: format.time_zone.clone().map(|(_, zone)| zone),
            order: format.date_order,
            pattern: format.time_format.clone(),
            year: format.year,
        };
        let numbers = Numbers::new(format.decimal, has_commas_between_fields);
        Self { sink, format, numbers, times, last_time: None, count: 0, last_weight: 0, sum_of_weights: 0 }
    }

    pub fn in_utc_by_default(mut self) -> Self {
        self.times.zone.get_or_insert(TimeZone::UTC);
        self
    }

    pub fn push(&mut self, row: Picked<&[u8]>, line: u64) -> Result<()> {
        let joined = row.time.zip(row.clock).map(|(date, clock)| [date, clock].join(&b' '));
        let weight = row.weight.map(|text| self.weight(text).map_err(|fault| ("weight", text, fault)));
        let time =
            joined.as_deref().or(row.time).map(|text| self.time(text).map_err(|fault| ("time", text, fault)));
        match weight.transpose().and_then(|weight| Ok((weight.unwrap_or(1), time.transpose()?))) {
            Ok((weight, time)) => {
                (self.count, self.last_weight) = (self.count + 1, weight);
                self.sum_of_weights += i128::from(weight);
                self.sink.borrow_mut().push_entry(row.group, row.key, weight, time, line)
            }
            Err((what, text, Fault::Bad(fault))) => {
                self.sink.borrow_mut().bad_row(line, format!("the {what} {} {fault}", quote(text)))
            }
            Err((what, text, Fault::Ambiguous(fault))) => {
                anyhow::bail!("line {line}: the {what} {} {fault}", quote(text))
            }
        }
    }

    /// As `push`, for a log, which writes `-` where there is no number.
    pub fn push_logged(&mut self, row: Result<Picked<&[u8]>, String>, line: u64) -> Result<()> {
        match row {
            Ok(row) if row.weight == Some(b"-") => self.push(Picked { weight: Some(b"0"), ..row }, line),
            Ok(row) => self.push(row, line),
            Err(fault) => self.sink.borrow_mut().bad_row(line, fault),
        }
    }

    /// Whether the last weight is the sum of all the others. With fewer than three others, that is too often chance.
    pub fn last_weight_is_the_sum(&self) -> bool {
        self.count > 3 && self.last_weight != 0 && self.sum_of_weights == 2 * i128::from(self.last_weight)
    }

    /// The server refuses a whole batch for one negative weight, so `--ignore-bad-rows` must catch the row here.
    fn weight(&mut self, text: &[u8]) -> Result<i64, Fault> {
        match self.numbers.parse(&text.to_str_lossy())? {
            ..0 if self.format.ignore_bad_rows && self.format.target.refuses_negative_weights => {
                Err(Fault::Bad("is negative, and the sketch only adds".into()))
            }
            weight => Ok(weight),
        }
    }

    /// Parses an event time. As with weights, `--ignore-bad-rows` must catch here what the server would refuse.
    fn time(&mut self, text: &[u8]) -> Result<SystemTime, Fault> {
        if let Some((_, time)) = self.last_time.as_ref().filter(|(last, _)| last == text) {
            return Ok(*time);
        }
        let time = self.times.parse(&text.to_str_lossy())?;
        let is_checked = self.format.ignore_bad_rows && self.format.target.refuses_the_future;
        if is_checked && millis(time) > millis(SystemTime::now()) + MAX_SKEW {
            return Err(Fault::Bad("is more than a minute in the future".into()));
        }
        self.last_time = Some((text.into(), time));
        Ok(time)
    }
}
