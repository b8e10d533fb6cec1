//! Sharing a sketch's memory out among its counters, its top lists and its count of distinct keys.
//!
//! Sketches that were made with the same settings must merge, also across releases. For every kind but `compact` that
//! takes the same width, so none of their figures here may change.

use super::{DEFAULT_TOP_K, Settings};
use crate::sketch::groups::MAX_LIST_BYTES;
use crate::sketch::parts::distinct::{MAX_REGISTERS, MIN_REGISTERS, REGISTER_BYTES};
use crate::sketch::parts::error::within;
use crate::sketch::parts::{Error, KeyTable};
use crate::sketch::spec::{MAX_KEY_TEXT, MAX_LISTED_KEYS, MAX_MEMORY, Spec};

/// The least room per listed key that a default may leave, and the same from revision 2 of `compact` on.
const MIN_DEFAULT_KEY_BYTES: u32 = 16;
const MIN_REVISED_KEY_BYTES: u32 = 12;
/// The room per listed key that a default gives if memory allows.
const USUAL_KEY_BYTES: std::ops::RangeInclusive<u64> = 64..=1024;
/// By default the archive takes this share of the memory, within these bytes for each key of each pane.
const ARCHIVE_PERCENT: u64 = 15;
const ARCHIVED_KEY_BYTES: std::ops::RangeInclusive<u64> = 12..=48;
/// The registers of all panes lie in an export's header, so together they may take no more than this.
const MAX_REGISTER_BYTES: u64 = 1 << 20;

impl Settings {
    pub(super) fn shaped(&self, width: u32, depth: u32, blank: Spec) -> Spec {
        let (width, depth) = blank.rows_for(width, depth);
        let pane_bytes = (u64::from(width) * u64::from(depth)).saturating_mul(8);
        let top_k = self.top_k.unwrap_or(largest_default_top_k(&blank));
        let (top_k, key_bytes) = if blank.groups > 0 {
            self.group_list()
        } else {
            (top_k, self.key_bytes_for(top_k, pane_bytes, &blank))
        };
        let spec = self.with_extras(Spec { width, depth, top_k, key_bytes, ..blank }, pane_bytes);
        Spec { memory_bytes: spec.bytes_needed(), ..spec }
    }

    pub(super) fn fit(&self, memory_bytes: u64, depth: u32, blank: Spec) -> Result<Spec, Error> {
        let (ring, column_bytes, fixed_bytes) =
            (blank.all_panes() as u64, 8 * u64::from(depth), self.kind.facts().fixed_bytes);
        within(
            "memory",
            memory_bytes,
            ring * (fixed_bytes + blank.least_width(0) * column_bytes)..=MAX_MEMORY,
        )?;
        let pane_bytes = memory_bytes / ring;
        let with_list = |top_k, key_bytes| {
            self.with_extras(Spec { top_k, key_bytes, memory_bytes, ..blank.clone() }, pane_bytes)
        };
        // Unless the user says otherwise, the lists leave half of the memory to the counters.
        let half = (pane_bytes - fixed_bytes - 8 * blank.reserved_words(0)) / 2;
        let fits_half = |top_k, key_bytes| match blank.is_revised && ring > 1 {
            true => with_list(top_k, key_bytes).bytes_beside_words() <= ring * (fixed_bytes + half),
            false => KeyTable::bytes(top_k, key_bytes) <= half,
        };

        let (top_k, key_bytes) = match blank.groups {
            0 => self.largest_list(pane_bytes, &blank, fits_half),
            _ => self.group_list(),
        };
        let width_of = |spec: &Spec| {
            (memory_bytes.saturating_sub(spec.bytes_beside_words()) / ring / column_bytes) as u32
        };
        let mut spec = with_list(top_k, key_bytes);
        let mut width = width_of(&spec);
        // Where the text has room to spare, that pays for what revision 2 adds. The width then stays that of release 0.1.0,
        // whose sketches merge with this one without any loss.
        if spec.is_revised && ring == 1 && spec.groups == 0 && self.key_bytes.is_none() {
            let first_width = width_of(&Spec { is_revised: false, registers: 0, ..spec.clone() });
            let mut tighter =
                (*USUAL_KEY_BYTES.start() as u32..=key_bytes).rev().map(|bytes| with_list(top_k, bytes));
            if let Some(found) = tighter.find(|spec| width_of(spec) >= first_width) {
                (spec, width) = (found, first_width);
            }
        }
        if spec.tiers().filter_map(|tier| tier.group_limits()).any(|limits| limits.usually_fitting() == 0)
            && self.key_bytes.is_none()
        {
            let reason = format!(
                "of {memory_bytes} bytes leaves no room for the groups' lists; give more, or lower groups or top_k"
            );
            return Err(Error::Setting { setting: "memory", reason });
        }
        if u64::from(width) < blank.least_width(top_k) {
            let least = spec.bytes_beside_words() + ring * blank.least_width(top_k) * column_bytes;
            let list_bytes = spec.all_list_bytes();
            let or_panes = if ring > 1 { ", or use fewer panes" } else { "" };
            let reason = format!(
                "of {memory_bytes} bytes leaves no room for counters beside a key table of {list_bytes} bytes; \
                 give more than {least} bytes, or lower top_k or key_bytes{or_panes}"
            );
            return Err(Error::Setting { setting: "memory", reason });
        }
        Ok(Spec { width, depth, memory_bytes, sized_by_memory: true, ..spec })
    }

    /// The top-k and the key bytes. What the user has not set is the most that `fits`, up to its usual default.
    fn largest_list(&self, pane_bytes: u64, blank: &Spec, fits: impl Fn(u32, u32) -> bool) -> (u32, u32) {
        let least_default = if blank.is_revised { MIN_REVISED_KEY_BYTES } else { MIN_DEFAULT_KEY_BYTES };
        let largest_default = || {
            (1..=largest_default_top_k(blank))
                .rev()
                .find(|&top_k| fits(top_k, self.key_bytes.unwrap_or(MIN_DEFAULT_KEY_BYTES)))
        };
        let top_k = self.top_k.or_else(largest_default).unwrap_or(0);
        let wanted = self.key_bytes_for(top_k, pane_bytes, blank);
        let least = self.key_bytes.unwrap_or(least_default).min(wanted);
        (top_k, (least..=wanted).rev().find(|&bytes| fits(top_k, bytes)).unwrap_or(least))
    }

    fn key_bytes_for(&self, top_k: u32, pane_bytes: u64, blank: &Spec) -> u32 {
        if top_k == 0 {
            return 0;
        }
        let most = MAX_KEY_TEXT / blank.all_panes() as u64 / u64::from(top_k);
        self.key_bytes.unwrap_or(clamp(pane_bytes / 20 / u64::from(top_k), USUAL_KEY_BYTES).min(most) as u32)
    }

    /// Adds the room for lists and the registers that suit a spec whose top-k is decided.
    fn with_extras(&self, spec: Spec, pane_bytes: u64) -> Spec {
        let (ring, full) = (spec.ring() as u64, spec.full_list_bytes());
        let list_bytes = match self.key_bytes {
            None if spec.groups > 0 => default_room_for_groups(&spec),
            _ if !spec.is_revised || (spec.windows.is_none() && spec.groups == 0) || spec.top_k == 0 => 0,
            Some(_) => full,
            None => {
                let each =
                    clamp(pane_bytes / 100 * ARCHIVE_PERCENT / u64::from(spec.top_k), ARCHIVED_KEY_BYTES);
                full.min(ring * u64::from(spec.top_k) * each)
            }
        };
        // Without a window, half as large a share already gives an error near 1%.
        let room = (pane_bytes / 100 * 3 / if ring > 1 { 1 } else { 2 })
            .min(MAX_REGISTER_BYTES / spec.all_panes() as u64);
        let sizes = std::iter::successors(Some(MAX_REGISTERS), |&registers| {
            (registers > MIN_REGISTERS).then_some(registers / 2)
        });
        let fitting = sizes.into_iter().find(|&registers| u64::from(registers) * REGISTER_BYTES <= room);
        let registers = match self.distinct {
            Some(true) => fitting.unwrap_or(MIN_REGISTERS),
            None if spec.is_revised => fitting.unwrap_or(0),
            _ => 0,
        };
        Spec { list_bytes: list_bytes.try_into().unwrap_or(u32::MAX), registers: registers as u16, ..spec }
    }
}

fn largest_default_top_k(blank: &Spec) -> u32 {
    DEFAULT_TOP_K.min(MAX_LISTED_KEYS / blank.all_panes() as u32)
}

/// The groups of all tiers together get what they can use, up to half of the memory if that is capped.
fn default_room_for_groups(spec: &Spec) -> u64 {
    let full: u64 = spec.tiers().map(|tier| tier.full_list_bytes()).sum();
    let half = (spec.memory_bytes / 2).saturating_sub(spec.all_list_bytes());
    // The roll-ups' shares are rounded up, which must not pass the limit.
    let room = full.min(MAX_LIST_BYTES / 16 * 15).min(if spec.memory_bytes > 0 { half } else { full });
    (u128::from(room) * u128::from(spec.full_list_bytes()) / u128::from(full)).max(1) as u64
}

fn clamp(value: u64, range: std::ops::RangeInclusive<u64>) -> u64 {
    value.clamp(*range.start(), *range.end())
}
