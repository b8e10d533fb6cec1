//! How many groups and keys a sketch keeps on its shortlists, and the bytes that those take.

use super::group::Group;

pub const MAX_GROUPS: u32 = 100_000;
pub const MAX_GROUP_TOP_K: u32 = 1000;
/// The limit on the lists of a window and its roll-ups together. An export copies them at once.
pub const MAX_LIST_BYTES: u64 = 128 << 20;
/// The limit on the text of one group's top list.
const MAX_LIST_TEXT: u64 = 2 << 20;
/// The length of a name or a key that a warning reckons with, before any are known.
const USUAL_TEXT_BYTES: u64 = 10;

#[derive(Clone, Copy)]
pub struct Limits {
    pub groups: usize,
    pub top_k: usize,
    pub panes: usize,
    /// The bytes that all tracked groups together may take.
    pub room: u64,
}

impl Limits {
    /// In a window, so many more groups are kept for being heavy in the latest pane.
    pub fn newly_heavy_groups(self) -> usize {
        if self.panes > 1 { self.groups.div_ceil(4) } else { 0 }
    }

    /// The groups are pruned when there are so many.
    pub fn group_capacity(self) -> usize {
        self.groups + self.newly_heavy_groups() + (self.groups / 4).max(8)
    }

    /// A shortlist is pruned when it has so many keys. That leaves it `top_k` of them, or in a window up to three times as many.
    pub fn key_capacity(self) -> usize {
        self.top_k * if self.panes > 1 { 5 } else { 2 }
    }

    /// A longer key is counted but never listed, so that a few huge ones cannot push out the other groups.
    pub fn longest_key(self, key_bytes: u32) -> usize {
        let share = self.room / 8 / self.key_capacity() as u64;
        share.max(key_bytes.into()).min(MAX_LIST_TEXT / self.top_k as u64) as usize
    }

    /// What is held beside the groups themselves: the hash table, and a cutoff for each pane.
    pub fn fixed_bytes(self) -> u64 {
        let buckets = (self.group_capacity() * 8).div_ceil(7).next_power_of_two();
        (256 + 9 * buckets + 4 * self.panes) as u64
    }

    /// The room that is enough however full the shortlists are, if names and keys have this mean length.
    pub fn full_room(self, key_bytes: u32) -> u64 {
        self.group_capacity() as u64
            * Group::bytes_for(self.panes, self.key_capacity() as u64, key_bytes.into())
    }

    /// About how many groups with short keys the room holds.
    pub fn usually_fitting(self) -> u64 {
        self.room / Group::bytes_for(self.panes, self.key_capacity() as u64 * 3 / 4, USUAL_TEXT_BYTES)
    }
}
