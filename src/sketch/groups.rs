//! A sketch with groups: which groups are heaviest, and which keys may be the heaviest in each.
//!
//! Every pair of group and key is counted in the panes' counters, so nothing here is needed to answer a query. What is kept
//! here are shortlists: one of groups, and for each of those one of keys. A shortlist holds no counts, and serves all panes of
//! a window. Whatever reads above its bar is put on it. When it is full it is pruned: its entries are read in every pane, the
//! heaviest stay, and the others raise the bar. So in each pane nothing that is off the shortlist has more than its cutoff.
//!
//! A tracked group's total weight is in its tallies. That of any other group is in the counters, under the group's id.

mod group;
mod limits;

use std::cmp::Reverse;
use std::collections::HashSet;

use bytes::{Buf, BufMut};
use hashbrown::HashTable;

pub(super) use group::Group;
use group::{Cutoff, Tally};
pub(super) use limits::{Limits, MAX_GROUP_TOP_K, MAX_GROUPS, MAX_LIST_BYTES};

use super::kinds::compact::Counters;
use super::parts::chunk::MAX_CHUNK;
use super::parts::{Batch, Contents, Dimensions, Error, Pause, kernel, pairs, rows, words};
use super::window::{self, Window};

/// So few groups stay in the nearer caches by themselves.
const CACHED_GROUPS: usize = 256;

#[derive(Clone)]
pub(super) struct Groups {
    limits: Limits,
    longest_key: usize,
    window: Option<Window>,
    seed: u64,
    pub counters: Counters,
    /// Boxed, because the table has room for all groups from the start.
    tracked: HashTable<Box<Group>>,
    /// The bytes of all tracked groups.
    used: u64,
    /// For each pane, the most that a group has which is not tracked.
    cutoffs: Box<[Cutoff]>,
    /// How many groups were kept when the room last did not hold all that should be tracked.
    pub fitting: Option<u32>,
}

/// Marks the `most` entries with the highest scores, of those whose scores are above 0. Ties go by the second number.
fn mark_highest(marks: &mut [bool], most: usize, score: impl Fn(usize) -> (i64, u64)) {
    let mut ranked = Vec::from_iter((0..marks.len()).map(|index| (Reverse(score(index)), index)));
    if most < ranked.len() {
        ranked.select_nth_unstable(most);
    }
    ranked
        .iter()
        .take(most)
        .filter(|(Reverse((score, _)), _)| *score > 0)
        .for_each(|&(_, index)| marks[index] = true);
}

/// The places of the panes that have not expired, and that of the latest one.
struct Live {
    panes: Vec<usize>,
    latest: usize,
}

impl Groups {
    pub fn new(limits: Limits, key_bytes: u32, dimensions: Dimensions, window: Option<Window>) -> Box<Self> {
        Box::new(Self {
            limits,
            longest_key: limits.longest_key(key_bytes),
            window,
            seed: dimensions.seed,
            counters: Counters::new(dimensions),
            tracked: HashTable::with_capacity(limits.group_capacity()),
            used: 0,
            cutoffs: vec![Cutoff::default(); limits.panes].into(),
            fitting: None,
        })
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Group> {
        self.tracked.iter().map(|group| &**group)
    }

    pub fn get(&self, id: u64) -> Option<&Group> {
        self.tracked.find(id, |group| group.id == id).map(|group| &**group)
    }

    /// The total weight of any group in one pane.
    pub fn total(&self, id: u64, panes: &[Contents], pane: usize) -> i64 {
        self.get(id).map_or_else(|| self.counters.read(&panes[pane], id), |group| group.tallies[pane].total)
    }

    /// The most that a group has in this pane if it is not tracked.
    pub fn cutoff(&self, pane: usize) -> i64 {
        self.cutoffs[pane].get()
    }

    /// Counts the batch in one pane, whose totals must already include it.
    pub fn insert(&mut self, panes: &mut [Contents], pane: usize, batch: &Batch) {
        let (most, counts) = (panes[pane].totals.net(), &mut [0; MAX_CHUNK]);
        // Few groups need their names, so those before one are passed over only then.
        let (mut names, mut next_name) = (batch.each_group(), 0);
        pairs::for_each_chunk(batch, self.seed, self.counters.depth(), |chunk, ids| {
            if self.tracked.len() > CACHED_GROUPS {
                self.prefetch(ids, panes, pane);
            }
            self.counters.add_all(&mut panes[pane], chunk.hashes, chunk.weights, counts);
            for (index, (&id, &weight)) in
                ids.iter().zip(chunk.weights).enumerate().filter(|&(_, (_, &weight))| weight > 0)
            {
                let (hash, count) = (chunk.hashes[index], counts[index]);
                if let Some(group) = self.tracked.find_mut(id, |group| group.id == id) {
                    let tally = &mut group.tallies[pane];
                    tally.total = tally.total.saturating_add(weight).min(most);
                    if count <= tally.cutoff.bar() || group.has(hash) {
                        continue;
                    }
                } else {
                    let earlier = self.counters.add(&mut panes[pane], id, weight);
                    if earlier.saturating_add(weight) <= self.cutoffs[pane].bar() {
                        continue;
                    }
                    let name = names.nth(chunk.first + index - next_name).flatten().unwrap_or_default();
                    next_name = chunk.first + index + 1;
                    self.track(id, name, panes).tallies[pane].cutoff = Cutoff::default().leaving_out(earlier);
                }
                self.shortlist(id, (&chunk.keys[index], hash, count), panes, pane);
            }
        });
    }

    /// Starts loading what counting in these groups will read. One by one, each key would wait for memory three times.
    fn prefetch(&self, ids: &[u64], panes: &[Contents], pane: usize) {
        let mut groups = [None; MAX_CHUNK];
        for (group, &id) in groups.iter_mut().zip(ids) {
            // Comparing ids would wait for the group. A rare wrong one only wastes the hint.
            *group = self.tracked.find(id, |_| true).map(|group| &**group);
            match group {
                Some(group) => kernel::prefetch(std::slice::from_ref(*group), 0),
                None => self.counters.prefetch(&panes[pane], id),
            }
        }
        groups.into_iter().flatten().for_each(|group| group.prefetch(pane));
    }

    /// Any of the weight that the group has had so far may belong to one key.
    #[inline(never)]
    fn track(&mut self, id: u64, name: &[u8], panes: &[Contents]) -> &mut Group {
        let tally = |pane| {
            let total = self.counters.read(pane, id);
            Tally { total, cutoff: Cutoff::default().leaving_out(total) }
        };
        self.put(Box::new(Group::new(id, name, panes.iter().map(tally).collect())))
    }

    fn put(&mut self, group: Box<Group>) -> &mut Group {
        self.used += group.bytes();
        self.tracked.insert_unique(group.id, group, |group| group.id).into_mut()
    }

    /// Takes all groups out, in a fixed order. Filling the table anew keeps it from growing, as removals would make it.
    #[allow(clippy::vec_box)]
    fn take_all(&mut self) -> Vec<Box<Group>> {
        let mut groups = Vec::from_iter(self.tracked.drain());
        self.tracked.shrink_to(self.limits.group_capacity(), |group| group.id);
        groups.sort_unstable_by_key(|group| group.id);
        self.used = 0;
        groups
    }

    #[inline(never)]
    fn shortlist(
        &mut self,
        id: u64,
        (key, hash, count): (&[u8], u64, i64),
        panes: &mut [Contents],
        pane: usize,
    ) {
        let group = self.tracked.find_mut(id, |group| group.id == id).expect("the group is tracked");
        let before = group.bytes();
        match key.len() <= self.longest_key {
            true => group.add(key, hash),
            false => group.tallies[pane].cutoff = group.tallies[pane].cutoff.leaving_out(count),
        }
        let mut after = group.bytes();
        if group.len() >= self.limits.key_capacity() {
            let pruned = self.pruned(self.get(id).expect("the group is tracked"), panes, &self.live(panes));
            after = pruned.bytes();
            **self.tracked.find_mut(id, |group| group.id == id).expect("the group is tracked") = pruned;
        }
        self.used = self.used - before + after;
        if self.used > self.limits.room || self.tracked.len() >= self.limits.group_capacity() {
            self.prune(panes, &|| {});
        }
    }

    fn live(&self, panes: &[Contents]) -> Live {
        let Some(window) = self.window else { return Live { panes: vec![0], latest: 0 } };
        let last = |index: &usize| panes[*index].times.map(|times| times.last);
        let horizon = window.horizon(window::latest(panes.iter().map(|pane| pane.times)));
        let live = Vec::from_iter((0..panes.len()).filter(|index| last(index) >= Some(horizon)));
        Live { latest: live.iter().copied().max_by_key(last).unwrap_or(0), panes: live }
    }

    /// The group with only those keys that are among its heaviest: in all panes together, in the latest, or in their best.
    fn pruned(&self, group: &Group, panes: &[Contents], live: &Live) -> Group {
        let (keys, hashes): (Vec<_>, Vec<_>) = group.keys(self.seed).unzip();
        let mut readings = vec![0; keys.len() * panes.len()];
        for ((readings, pane), tally) in readings.chunks_mut(keys.len().max(1)).zip(panes).zip(&group.tallies)
        {
            if tally.total > 0 {
                self.counters.read_all(pane, &hashes, readings);
                readings.iter_mut().for_each(|reading| *reading = tally.total.min(*reading));
            }
        }
        let reading = |index: usize, pane: usize| readings[pane * keys.len() + index];
        let in_live = |index| live.panes.iter().map(move |&pane| reading(index, pane));
        let mut is_kept = vec![false; keys.len()];
        let mut keep_by = |score: &dyn Fn(usize) -> i64| {
            let score = |index: usize| if keys[index].len() <= self.longest_key { score(index) } else { 0 };
            mark_highest(&mut is_kept, self.limits.top_k, |index| (score(index), hashes[index]));
        };
        keep_by(&|index| in_live(index).sum());
        if live.panes.len() > 1 {
            keep_by(&|index| reading(index, live.latest));
            keep_by(&|index| in_live(index).max().unwrap_or(0));
        }
        let mut pruned = group.with_keys(
            (0..keys.len()).filter(|&index| is_kept[index]).map(|index| (keys[index], hashes[index])),
        );
        for index in (0..keys.len()).filter(|&index| !is_kept[index]) {
            let raised =
                if keys[index].len() <= self.longest_key { Cutoff::with_bar } else { Cutoff::leaving_out };
            for (pane, tally) in
                pruned.tallies.iter_mut().enumerate().filter(|&(pane, _)| reading(index, pane) > 0)
            {
                tally.cutoff = raised(tally.cutoff, reading(index, pane));
            }
        }
        pruned
    }

    /// Keeps the heaviest groups, and shortens their lists if they take too much room or have too many keys.
    pub fn prune(&mut self, panes: &mut [Contents], pause: Pause<'_>) {
        let (live, limits) = (self.live(panes), self.limits);
        // An eighth is left free, so that the next few keys do not bring another pruning.
        let is_short = self.used > limits.room;
        let mut room = if is_short { limits.room / 8 * 7 } else { limits.room };
        let total = |group: &Group| live.panes.iter().map(|&pane| group.tallies[pane].total).sum::<i64>();
        let mut groups = self.take_all();
        groups.sort_by_cached_key(|group| Reverse(total(group)));
        let mut is_kept = Vec::from_iter(
            groups.iter().enumerate().map(|(rank, group)| rank < limits.groups && total(group) > 0),
        );
        let in_latest = |index: usize| (groups[index].tallies[live.latest].total, groups[index].id);
        mark_highest(&mut is_kept, limits.newly_heavy_groups(), in_latest);

        self.fitting = None;
        for (rank, (mut group, is_kept)) in words::pausing(groups.into_iter().zip(is_kept), pause).enumerate()
        {
            let is_too_long =
                group.len() >= limits.key_capacity() || (is_short && group.len() > limits.top_k);
            // A merge can bring longer keys from a larger sketch.
            if is_kept && room > 0 && (is_too_long || group.has_key_longer_than(self.longest_key)) {
                *group = self.pruned(&group, panes, &live);
            }
            if is_kept && group.bytes() <= room {
                room -= self.put(group).bytes();
                continue;
            }
            if is_kept && room > 0 {
                (room, self.fitting) = (0, (rank < limits.groups).then_some(rank as u32));
            }
            self.untrack(&group, panes, Cutoff::with_bar);
        }
    }

    /// Writes the totals of a group that has been taken out back to the counters.
    fn untrack(&mut self, group: &Group, panes: &mut [Contents], raised: fn(Cutoff, i64) -> Cutoff) {
        for ((pane, cutoff), &Tally { total, .. }) in
            panes.iter_mut().zip(&mut self.cutoffs).zip(&group.tallies)
        {
            if total > 0 {
                self.counters.raise(pane, group.id, total);
                *cutoff = raised(*cutoff, total);
            }
        }
    }

    /// For a pane that has been cleared.
    pub fn clear_pane(&mut self, pane: usize) {
        self.cutoffs[pane] = Cutoff::default();
        self.tracked.iter_mut().for_each(|group| group.tallies[pane] = Tally::default());
    }

    /// Lets go of the groups that have no weight left in any pane.
    pub fn drop_expired(&mut self) {
        let has_weight = |group: &Group| group.tallies.iter().any(|tally| tally.total > 0);
        if !self.iter().all(has_weight) {
            self.take_all()
                .into_iter()
                .filter(|group| has_weight(group))
                .for_each(|group| _ = self.put(group));
        }
    }

    /// The first step of a merge. Each pane is [added](Groups::add_pane) next, and the groups are then [pruned](Groups::prune).
    pub fn adopt(&mut self, source: &Groups, panes: &[Contents], pause: Pause<'_>) {
        for theirs in words::pausing(source.iter(), pause) {
            if self.get(theirs.id).is_none() {
                self.track(theirs.id, theirs.name(), panes);
            }
            let ours = self.get(theirs.id).expect("the group is tracked");
            let new_keys = theirs.keys(self.seed).filter(|&(_, hash)| !ours.has(hash));
            let joined = ours.with_keys(ours.keys(self.seed).chain(new_keys));
            self.used = self.used - ours.bytes() + joined.bytes();
            **self
                .tracked
                .find_mut(theirs.id, |group| group.id == theirs.id)
                .expect("the group is tracked") = joined;
        }
    }

    /// Adds `weight` times a pane of the source. `most` is the total weight of this sketch's pane afterwards.
    pub fn add_pane(&mut self, pane: usize, source: &Groups, theirs: &Contents, weight: i64, most: i64) {
        self.cutoffs[pane] = self.cutoffs[pane].plus(source.cutoff(pane).saturating_mul(weight));
        for group in &mut self.tracked {
            let (total, cutoff) = match source.get(group.id).map(|group| group.tallies[pane]) {
                Some(Tally { total, cutoff }) => (total, cutoff.get().min(total)),
                None => {
                    let total = source.counters.read(theirs, group.id);
                    (total, total)
                }
            };
            let tally = &mut group.tallies[pane];
            tally.total = tally.total.saturating_add(total.saturating_mul(weight)).min(most);
            tally.cutoff = tally.cutoff.plus(cutoff.saturating_mul(weight));
        }
    }

    /// Each hash is that of a key in any group, that of a pair, or the id of a whole group.
    pub fn forget(&mut self, hashes: &HashSet<u64>, panes: &mut [Contents]) {
        let seed = self.seed;
        let is_forgotten =
            |&(key, pair): &(&[u8], u64)| hashes.contains(&pair) || hashes.contains(&rows::hash(key, seed));
        for mut group in self.take_all() {
            if hashes.contains(&group.id) {
                self.untrack(&group, panes, Cutoff::leaving_out);
                continue;
            }
            let forgotten = Vec::from_iter(group.keys(seed).filter(is_forgotten).map(|(_, hash)| hash));
            if !forgotten.is_empty() {
                *group = group.with_keys(group.keys(seed).filter(|entry| !is_forgotten(entry)));
            }
            for hash in forgotten {
                for (tally, pane) in group.tallies.iter_mut().zip(&*panes) {
                    tally.cutoff = tally.cutoff.leaving_out(self.counters.read(pane, hash));
                }
            }
            self.put(group);
        }
    }

    /// It is never longer than the room and the fixed bytes together.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32_le(self.fitting.unwrap_or(u32::MAX));
        self.cutoffs.iter().for_each(|cutoff| cutoff.encode(out));
        let mut groups = Vec::from_iter(self.iter());
        groups.sort_unstable_by_key(|group| group.id);
        groups.into_iter().for_each(|group| group.encode(out));
    }

    /// Reads all of `input` into groups that are still empty.
    pub fn decode(&mut self, mut input: &[u8], panes: &[Contents]) -> Result<(), Error> {
        let mut read = || {
            self.fitting = Some(input.try_get_u32_le().ok()?).filter(|&fitting| fitting != u32::MAX);
            self.cutoffs
                .iter_mut()
                .try_for_each(|cutoff| Cutoff::decode(&mut input).map(|read| *cutoff = read))?;
            while !input.is_empty() {
                let group = Group::decode(&mut input, self.seed, panes.len())?;
                let is_valid = self.get(group.id).is_none()
                    && self.tracked.len() + 1 < self.limits.group_capacity()
                    && self.used + group.bytes() <= self.limits.room
                    && group.len() < self.limits.key_capacity()
                    && group.name().len() <= Batch::MAX_GROUP_BYTES
                    && !group.has_key_longer_than(self.longest_key)
                    && group
                        .tallies
                        .iter()
                        .zip(panes)
                        .all(|(tally, pane)| (0..=pane.totals.net()).contains(&{ tally.total }));
                is_valid.then(|| _ = self.put(Box::new(group)))?;
            }
            Some(())
        };
        read().ok_or_else(|| {
            Error::Encoding("the lists of its groups do not fit its settings and totals".into())
        })
    }
}
