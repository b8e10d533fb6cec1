//! Encoding replies in the version of the protocol that the client chose.

use super::failure::{Failure, Outcome};
use crate::sketch::Family;

#[derive(Default)]
pub struct Writer {
    pub bytes: Vec<u8>,
    pub is_resp3: bool,
}

impl Writer {
    /// An empty one for the same version.
    pub fn alike(&self) -> Self {
        Self { bytes: Vec::new(), is_resp3: self.is_resp3 }
    }

    fn line(&mut self, mark: u8, text: &[u8]) {
        self.bytes.push(mark);
        self.bytes.extend_from_slice(text);
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    fn number(&mut self, mark: u8, number: i64) {
        if !(0..100_000_000).contains(&number) {
            return self.line(mark, itoa::Buffer::new().format(number).as_bytes());
        }
        // The counts of one reply differ in length, so nothing branches on that: too much is written, and then cut off.
        let digits = eight_digits(number as u64);
        let zeros = (digits | 1 << 56).trailing_zeros() as usize / 8;
        let text = u128::from(digits) | u128::from_le_bytes(*b"00000000\r\n\0\0\0\0\0\0");
        let end = self.bytes.len() + 11 - zeros;
        self.bytes.extend_from_slice(&(text >> (8 * zeros) << 8 | u128::from(mark)).to_le_bytes());
        self.bytes.truncate(end);
    }

    pub fn simple(&mut self, text: &'static str) {
        self.line(b'+', text.as_bytes());
    }

    /// The whole reply of a command that has succeeded.
    pub fn ok(&mut self) -> Outcome {
        self.simple("OK");
        Ok(())
    }

    /// An error may quote the client, whose line breaks must not end it.
    pub fn failure(&mut self, failure: &Failure, family: Option<Family>) {
        self.line(b'-', failure.text(family).replace(char::is_control, " ").as_bytes());
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        self.number(b':', number);
    }

    pub fn optional_integer(&mut self, number: Option<i64>) {
        match number {
            Some(number) => self.integer(number),
            None => self.null(),
        }
    }

    pub fn boolean(&mut self, is_true: bool) {
        match self.is_resp3 {
            true => self.line(b'#', if is_true { b"t" } else { b"f" }),
            false => self.integer(is_true.into()),
        }
    }

    /// For a number from 0 to 1. It has 17 significant digits, as Redis 7.0 gives them.
    pub fn fraction(&mut self, number: f64) {
        let scientific = format!("{number:.16e}");
        let (digits, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
        let (digits, zeros) =
            (digits.trim_end_matches('0').trim_end_matches('.'), -exponent.parse().unwrap_or(0));
        let text = match zeros {
            ..=0 => digits.into(),
            1..=4 => format!("0.{}{}", "0".repeat(zeros as usize - 1), digits.replace('.', "")),
            _ => format!("{digits}e-{zeros:02}"),
        };
        if self.is_resp3 { self.line(b',', text.as_bytes()) } else { self.bulk(text) }
    }

    pub fn null(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3 { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.begin_bulk(bytes.as_ref().len() as u64);
        self.bytes.extend_from_slice(bytes.as_ref());
        self.end_bulk();
    }

    pub fn begin_bulk(&mut self, len: u64) {
        self.number(b'$', len as i64);
    }

    pub fn end_bulk(&mut self) {
        self.bytes.extend_from_slice(b"\r\n");
    }

    /// Lines for people, which a client shows without quotes.
    pub fn verbatim(&mut self, text: &str) {
        if !self.is_resp3 {
            return self.bulk(text);
        }
        self.number(b'=', text.len() as i64 + 4);
        self.bytes.extend_from_slice(format!("txt:{text}\r\n").as_bytes());
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.number(b'*', len as i64);
    }

    /// Keys and values follow in turn. In RESP2 they form a flat array.
    pub fn map(&mut self, len: usize) {
        if self.is_resp3 { self.number(b'%', len as i64) } else { self.array(2 * len) }
    }

    /// Writes a key of a map, for its value to follow.
    pub fn field(&mut self, name: &'static str) -> &mut Self {
        self.simple(name);
        self
    }
}

/// The decimal digits of a number under 10^8, one in each byte and the highest first. Each step halves all groups of digits
/// at once, and divides by multiplying.
#[inline]
fn eight_digits(number: u64) -> u64 {
    let fours = (number / 10_000) | (number % 10_000) << 32;
    let hundreds = (fours * 10_486) >> 20 & 0x7f_0000_007f;
    let twos = hundreds | (fours - 100 * hundreds) << 16;
    let tens = (twos * 103) >> 10 & 0x000f_000f_000f_000f;
    tens | (twos - 10 * tens) << 8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_of_every_length_are_spelt_plainly() {
        let edges = (0..19).flat_map(|power| [10i64.pow(power) - 1, 10i64.pow(power), -(10i64.pow(power))]);
        let mut out = Writer::default();
        for number in (0..10_000).map(|four| four * 10_001).chain(0..10_000).chain(edges) {
            out.bytes.clear();
            out.integer(number);
            assert_eq!(out.bytes, format!(":{number}\r\n").as_bytes());
        }
    }

    #[test]
    fn fractions_are_spelt_as_redis_spells_them() {
        let mut out = Writer { is_resp3: true, ..Writer::default() };
        [1.0, 0.9, 0.5, 0.0001, 1e-7].into_iter().for_each(|number| out.fraction(number));
        assert_eq!(
            out.bytes,
            b",1\r\n,0.90000000000000002\r\n,0.5\r\n,0.0001\r\n,9.9999999999999995e-08\r\n"
        );
    }
}
