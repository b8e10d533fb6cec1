//! A stream that can be played many times: each distinct key once in memory, and the order of them in a temporary file.

use std::fs::File;
use std::io::{BufReader, Read, Seek, Write};
use std::ops::Range;

use anyhow::{Context, Result};
use bytemuck::{Pod, cast_slice, cast_slice_mut};

use crate::machine::Headroom;
use crate::sketch::{self, Batch, Millis, Tally};

/// For the table of keys to grow, and for each key's exact count, its rank and its error.
const BYTES_PER_KEY: u64 = 128;

pub struct Recording {
    /// This only numbers the keys. Its counts are not used, since it takes no negative weights.
    keys: Tally,
    file: File,
    pub events: u64,
    pub has_negative_weights: bool,
    pub has_times: bool,
    /// The sum of the weights' magnitudes.
    volume: i64,
    headroom: Headroom,
}

/// Consecutive events, with the number of each one's key.
pub struct Played<'a> {
    pub batch: &'a Batch,
    pub numbers: &'a [u32],
}

impl Played<'_> {
    /// Each event's key number, weight and time.
    pub fn events(&self) -> impl Iterator<Item = (usize, i64, Millis)> {
        let Batch { weights, times, .. } = self.batch;
        let event = |(index, &number): (usize, &u32)| {
            (
                number as usize,
                weights.get(index).copied().unwrap_or(1),
                times.get(index).copied().unwrap_or(0),
            )
        };
        self.numbers.iter().enumerate().map(event)
    }
}

impl Recording {
    pub fn new() -> Result<Self> {
        let file =
            tempfile::tempfile().context("cannot make a temporary file; name a folder for it in TMPDIR")?;
        Ok(Self {
            keys: Tally::new(),
            file,
            events: 0,
            has_negative_weights: false,
            has_times: false,
            volume: 0,
            headroom: Headroom::default(),
        })
    }

    /// A refused entry is reported as [`sketch::Error::Entry`].
    pub fn add(&mut self, batch: &Batch) -> Result<()> {
        let mut numbers = Vec::with_capacity(batch.len());
        for (index, (key, weight)) in batch.iter().enumerate() {
            let refuse = |reason| sketch::Error::Entry { index, reason };
            let volume = self.volume.checked_add_unsigned(weight.unsigned_abs());
            self.volume =
                volume.ok_or_else(|| refuse("takes the weights past the 2^63 that a sketch holds".into()))?;
            self.headroom.check(self.keys.bytes_at(BYTES_PER_KEY)).map_err(refuse)?;
            self.has_negative_weights |= weight < 0;
            numbers.push(self.keys.add_key(key, 1).map_err(refuse)? as u32);
        }
        (self.events, self.has_times) =
            (self.events + batch.len() as u64, self.has_times || !batch.times.is_empty());
        let lengths = [numbers.len(), batch.weights.len(), batch.times.len()];
        let parts: [&[u8]; 4] = [
            cast_slice(&lengths),
            cast_slice(&numbers),
            cast_slice(&batch.weights),
            cast_slice(&batch.times),
        ];
        self.file
            .write_all(&parts.concat())
            .context("cannot write the temporary file; name another folder for it in TMPDIR")
    }

    pub fn distinct_keys(&self) -> usize {
        self.keys.iter().len()
    }

    /// What the keys take at this cost for each, with one more copy of their text.
    pub fn bytes_at(&self, bytes_per_key: u64) -> u64 {
        self.keys.bytes_at(bytes_per_key)
    }

    pub fn key(&self, number: usize) -> &[u8] {
        self.keys.key(number)
    }

    /// Gives `visit` these events, in the batches in which they were recorded.
    pub fn play(&self, events: Range<u64>, mut visit: impl FnMut(Played<'_>) -> Result<()>) -> Result<()> {
        (&self.file).rewind()?;
        let (mut file, mut batch, mut first) =
            (BufReader::with_capacity(1 << 18, &self.file), Batch::new(), 0);
        while first < events.end {
            let lengths: Vec<usize> = read(&mut file, 3, 0..3)?;
            let within = |event: u64| (event.saturating_sub(first) as usize).min(lengths[0]);
            let wanted = within(events.start)..within(events.end);
            let numbers: Vec<u32> = read(&mut file, lengths[0], wanted.clone())?;
            (batch.weights, batch.times) =
                (read(&mut file, lengths[1], wanted.clone())?, read(&mut file, lengths[2], wanted)?);
            batch.text.clear();
            batch.lengths.clear();
            for key in numbers.iter().map(|&number| self.key(number as usize)) {
                batch.text.extend_from_slice(key);
                batch.lengths.push(key.len() as u16);
            }
            visit(Played { batch: &batch, numbers: &numbers })?;
            first += lengths[0] as u64;
        }
        Ok(())
    }
}

/// Reads `len` values and keeps the wanted ones, unless there are none at all.
fn read<T: Pod>(file: &mut impl Read, len: usize, wanted: Range<usize>) -> Result<Vec<T>> {
    let mut values = vec![T::zeroed(); len];
    file.read_exact(cast_slice_mut(&mut values)).context("cannot read the temporary file")?;
    values.truncate(wanted.end);
    values.drain(..wanted.start.min(len));
    Ok(values)
}
