//! Reading the log back, and telling a torn end from damage.
//!
//! A fault is damage if any later header proves that the place had been synced. Otherwise nothing from there
//! on was ever acknowledged as durable, and it is cut off.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};

use super::segment::{Found, Segment};
use super::{DIR, segment_path, segments};
use crate::storage::manifest::{Extent, Manifest, Start};
use crate::storage::{Damage, Disk, Lsn, MissingLog, OpenError, Replay, unknown, unreadable};

/// Where the log goes on.
pub struct End {
    /// Each segment, and how much of it stays.
    pub(super) segments: Vec<(u64, u64)>,
    pub(super) next_lsn: Lsn,
    /// How far the headers that stay show the log to be durable.
    pub(super) proven: Lsn,
    pub(super) previous: String,
    pub(super) run: u32,
}

impl End {
    /// The log from `start` to here.
    pub fn extent(&self, start: Start) -> Extent {
        let last_segment = self.segments.last().map_or(start.segment, |&(segment, _)| segment);
        Extent { start, last_segment, last_lsn: self.next_lsn - 1 }
    }
}

/// Replays the log since the last checkpoint.
pub fn replay(
    disk: &dyn Disk,
    manifest: &Manifest,
    missing_log: MissingLog,
    replay: &mut dyn Replay,
) -> Result<End, OpenError> {
    let &Manifest { log_start: start, salt, synced, .. } = manifest;
    let mut numbers = segments(disk).map_err(unreadable(DIR))?;
    numbers.retain(|&number| number >= start.segment);
    let last = numbers.last().copied().unwrap_or(start.segment);
    let missing =
        (start.segment..=last).find(|number| numbers.binary_search(number).is_err()).map(segment_path);
    if let (Some(path), MissingLog::Refuse) = (&missing, missing_log) {
        return Err(OpenError::MissingLog(path.clone()));
    }
    let end = Reader { disk, salt, numbers, start, synced, last_lsn: Lsn::MAX }.replay(replay)?;
    if let Some(path) = missing {
        replay.damage(Damage::Records { subject: None, through: Lsn::MAX }, format!("{path} is missing"));
    }
    Ok(end)
}

/// Replays the older records that are held for subjects which were damaged at the last checkpoint.
pub fn replay_held(disk: &dyn Disk, manifest: &Manifest, replay: &mut dyn Replay) -> Result<(), OpenError> {
    let mut by_extent: BTreeMap<Extent, BTreeSet<&str>> = BTreeMap::new();
    for (subject, extents) in &manifest.held {
        for &extent in extents {
            by_extent.entry(extent).or_default().insert(subject);
        }
    }
    for (extent, subjects) in by_extent {
        let mut numbers = segments(disk).map_err(unreadable(DIR))?;
        numbers.retain(|&number| extent.has(number));
        let Extent { start, last_lsn, .. } = extent;
        let reader = Reader { disk, salt: manifest.salt, numbers, start, synced: last_lsn, last_lsn };
        reader.replay(&mut Only { subjects, replay })?;
    }
    Ok(())
}

/// Passes on what concerns these subjects. The others' records in a held part of the log are in their snapshots.
struct Only<'a> {
    subjects: BTreeSet<&'a str>,
    replay: &'a mut dyn Replay,
}

impl Replay for Only<'_> {
    fn snapshot(&mut self, subject: &str, lsn: Lsn, bytes: &mut dyn Read) -> io::Result<()> {
        self.replay.snapshot(subject, lsn, bytes)
    }

    fn record(&mut self, subject: &str, lsn: Lsn, payload: &[u8]) -> io::Result<()> {
        if self.subjects.contains(subject) { self.replay.record(subject, lsn, payload) } else { Ok(()) }
    }

    fn damage(&mut self, damage: Damage<'_>, reason: String) {
        let Damage::Records { subject: owner, through } = damage else { return };
        for &subject in self.subjects.iter().filter(|&&subject| owner.is_none_or(|owner| owner == subject)) {
            self.replay.damage(Damage::Records { subject: Some(subject), through }, reason.clone());
        }
    }
}

/// The segments to read, and what is known about them beforehand.
struct Reader<'a> {
    disk: &'a dyn Disk,
    salt: u64,
    numbers: Vec<u64>,
    start: Start,
    /// Records up to here were durable.
    synced: Lsn,
    /// Records after this one are not wanted.
    last_lsn: Lsn,
}

impl Reader<'_> {
    fn replay(&self, replay: &mut dyn Replay) -> Result<End, OpenError> {
        // Most logs are whole, and then need no second reading to learn how far they were synced.
        let mut durable = None;
        let mut is_durable = |lsn: Lsn| -> Result<bool, OpenError> {
            let known = durable.map_or_else(|| self.highest_synced(), Ok)?;
            Ok(lsn <= *durable.insert(known))
        };

        let segments = self.numbers.iter().map(|&number| (number, 0)).collect();
        let mut end =
            End { segments, next_lsn: self.start.lsn, proven: self.synced, previous: String::new(), run: 0 };
        'log: for (index, &number) in self.numbers.iter().enumerate() {
            let mut segment = Segment::open(self.disk, number, self.salt)?;
            while let Some(Found { header, payload, offset, next_offset }) = segment.next()? {
                let reason = || format!("{} is damaged near byte {offset}", segment_path(number));
                if header.lsn < end.next_lsn {
                    continue;
                }
                if header.lsn > end.next_lsn {
                    if end.next_lsn > self.last_lsn || !is_durable(end.next_lsn)? {
                        break 'log;
                    }
                    let subject = (header.lsn - end.next_lsn <= header.run.into()).then_some(header.previous);
                    let through = self.last_lsn.min(header.lsn - 1);
                    replay.damage(Damage::Records { subject, through }, reason());
                    (end.next_lsn, end.previous, end.run) = (header.lsn, header.previous.into(), header.run);
                }
                if header.lsn > self.last_lsn {
                    break 'log;
                }
                if !header.subject.is_empty() {
                    if payload.len() == header.payload_len as usize
                        && crc32fast::hash(payload) == header.payload_checksum
                    {
                        replay.record(header.subject, header.lsn, payload).map_err(|error| {
                            unknown(format!("record {} in {}", header.lsn, segment_path(number)), error)
                        })?;
                    } else if is_durable(header.lsn)? {
                        replay.damage(
                            Damage::Records { subject: Some(header.subject), through: header.lsn },
                            reason(),
                        );
                    } else {
                        // The header may be the only proof of damage before it, so a mark must take its place.
                        end.proven = 0;
                        break 'log;
                    }
                    end.run =
                        if header.previous == header.subject { header.run.saturating_add(1) } else { 1 };
                    header.subject.clone_into(&mut end.previous);
                    end.next_lsn += 1;
                }
                (end.segments[index].1, end.proven) = (next_offset, header.synced.max(end.proven));
            }
        }
        if end.next_lsn <= self.synced {
            let reason =
                format!("the log that begins with {} ends too early", segment_path(self.start.segment));
            replay.damage(Damage::Records { subject: None, through: self.synced }, reason);
            (end.next_lsn, end.run) = (self.synced + 1, 0);
        }
        Ok(end)
    }

    fn highest_synced(&self) -> Result<Lsn, OpenError> {
        let mut highest = self.synced;
        for &number in &self.numbers {
            let mut segment = Segment::open(self.disk, number, self.salt)?;
            while let Some(found) = segment.next()? {
                highest = highest.max(found.header.synced);
            }
        }
        Ok(highest)
    }
}
