//! Turns a row's fields into a key with its weight and time, whether the row is CSV or JSON.

use std::cell::RefCell;

use anyhow::Result;
use bstr::ByteSlice;

use super::Format;
use super::fault::Fault;
use super::numbers::Numbers;
use super::sink::Sink;
use super::times::Times;
use crate::text::quote;

pub struct Rows<'a> {
    pub sink: &'a RefCell<Sink>,
    numbers: Numbers,
    times: Times,
}

impl<'a> Rows<'a> {
    pub fn new(format: &Format, has_commas_between_fields: bool, sink: &'a RefCell<Sink>) -> Self {
        let times = Times {
            zone: format.time_zone.clone().map(|(_, zone)| zone),
            order: format.date_order,
            pattern: format.time_format.clone(),
        };
        Self { sink, numbers: Numbers::new(format.decimal, has_commas_between_fields), times }
    }

    pub fn push(&mut self, key: &[u8], weight: Option<&[u8]>, time: Option<&[u8]>, line: u64) -> Result<()> {
        let weight = weight
            .map(|text| self.numbers.parse(&text.to_str_lossy()).map_err(|fault| ("weight", text, fault)));
        let time =
            time.map(|text| self.times.parse(&text.to_str_lossy()).map_err(|fault| ("time", text, fault)));
        match weight.transpose().and_then(|weight| Ok((weight, time.transpose()?))) {
            Ok((weight, time)) => self.sink.borrow_mut().push_at(key, weight.unwrap_or(1), time, line),
            Err((what, text, Fault::Bad(fault))) => {
                self.sink.borrow_mut().bad_row(line, format!("the {what} {} {fault}", quote(text)))
            }
            Err((what, text, Fault::Ambiguous(fault))) => {
                anyhow::bail!("line {line}: the {what} {} {fault}", quote(text))
            }
        }
    }
}
