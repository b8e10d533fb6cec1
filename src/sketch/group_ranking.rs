//! The heaviest groups of a period, and the keys on their shortlists in the order of their counts.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::groups::{Group, Groups};
use super::parts::{Columns, chunk, pairs};
use super::ranking::{Ranked, Ranking};
use super::reading::View;

/// A group that has a top list in some period.
#[derive(Clone, Copy)]
pub(super) struct Tracked<'a> {
    group: &'a Group,
    pub total_weight: i64,
}

impl<'a> Tracked<'a> {
    pub fn name(&self) -> &'a [u8] {
        self.group.name()
    }

    fn order(&self) -> (Reverse<i64>, &'a [u8]) {
        (Reverse(self.total_weight), self.name())
    }
}

pub(super) struct GroupRanker<'a> {
    view: View<'a>,
    groups: &'a Groups,
    /// The places in the ring of the view's panes.
    places: Vec<usize>,
    /// How much too high a listed key may read, by its pane and the power of two that bounds its group's weight.
    noise: HashMap<(usize, u64), i64>,
}

impl<'a> GroupRanker<'a> {
    /// The sketch must have groups.
    pub fn new(view: View<'a>) -> Self {
        let groups = view.sketch.groups.as_deref().expect("the sketch has groups");
        Self { view, groups, places: view.places().map(|(index, _)| index).collect(), noise: HashMap::new() }
    }

    fn in_period(&self, group: &'a Group) -> Tracked<'a> {
        Tracked { group, total_weight: self.places.iter().map(|&pane| group.tallies[pane].total).sum() }
    }

    /// The total weight of any group.
    pub fn total_of(&self, name: &[u8]) -> i64 {
        let id = pairs::group_id(name, self.view.spec().seed);
        self.places.iter().map(|&pane| self.groups.total(id, &self.view.sketch.panes, pane)).sum()
    }

    /// Up to `most` groups with lists, and the most that any other group weighs.
    pub fn heaviest(&self, most: usize) -> (Vec<Tracked<'a>>, i64) {
        let most = most.min(self.view.spec().groups as usize);
        let mut all = Vec::from_iter(
            self.groups.iter().map(|group| self.in_period(group)).filter(|group| group.total_weight > 0),
        );
        let next =
            (most < all.len()).then(|| all.select_nth_unstable_by_key(most, Tracked::order).1.total_weight);
        all.truncate(most);
        let untracked = self.places.iter().map(|&pane| self.groups.cutoff(pane)).fold(0, i64::saturating_add);
        (all, untracked.max(next.unwrap_or(0)).min(self.view.total_weight()))
    }

    /// The group, if it is among the heaviest. The shortlist has a few more, which come and go.
    pub fn find(&self, name: &[u8]) -> Option<Tracked<'a>> {
        let found = self.in_period(self.groups.get(pairs::group_id(name, self.view.spec().seed))?);
        let heavier = self.groups.iter().filter(|&other| self.in_period(other).order() < found.order());
        (found.total_weight > 0 && heavier.count() < self.view.spec().groups as usize).then_some(found)
    }

    /// Up to `len` of the keys on the group's shortlist.
    pub fn ranking(&mut self, name: &[u8], tracked: Option<Tracked<'a>>, len: usize) -> Ranking {
        let Some(Tracked { group, total_weight }) = tracked else {
            let most = self.total_of(name);
            return Ranking { rows: Vec::new(), unlisted: most, too_low: 0, most };
        };
        let (keys, hashes): (Vec<_>, Vec<_>) = group.keys(self.view.spec().seed).unzip();
        let counts = self.view.answer_hashes(&hashes);
        let mut order = Vec::from_iter((0..keys.len()).filter(|&index| counts[index].estimate > 0));
        order.sort_unstable_by_key(|&index| (Reverse(counts[index].estimate), keys[index]));
        let cutoffs = self
            .places
            .iter()
            .map(|&pane| group.tallies[pane])
            .map(|tally| tally.cutoff.get().min(tally.total));
        let unlisted = order.get(len).map_or(0, |&index| counts[index].estimate).max(cutoffs.sum());
        let row =
            |&index: &usize| Ranked { key: keys[index].into(), hash: hashes[index], count: counts[index] };
        let mut rows = Vec::from_iter(order.iter().take(len).map(row));
        self.bound_for_list(&mut rows, total_weight);
        Ranking { rows, unlisted, too_low: 0, most: total_weight }
    }

    /// Lowers the rows' bounds so that they hold for keys that were picked for reading high, among as many as the group can have.
    fn bound_for_list(&mut self, rows: &mut [Ranked], total_weight: i64) {
        let (Self { view, groups, noise, .. }, most_keys) = (self, (total_weight as u64).next_power_of_two());
        for rows in rows.chunks_mut(chunk::chunk_len(view.spec().depth)) {
            let (hashes, mut strict) = (Vec::from_iter(rows.iter().map(|row| row.hash)), Columns::default());
            view.sum_panes(view.places(), rows.len(), &mut strict, |index, out| {
                let pane = &view.sketch.panes[index];
                let too_high = *noise
                    .entry((index, most_keys))
                    .or_insert_with(|| groups.counters.list_noise(pane, most_keys));
                let first = out.len();
                view.sketch.counting.answer(pane, &hashes, &[], out);
                for (lower, estimate) in out.lower[first..].iter_mut().zip(&out.estimate[first..]) {
                    *lower = (estimate - too_high).max(0).min(*lower);
                }
            });
            rows.iter_mut().zip(strict.to_vec()).for_each(|(row, strict)| row.count.lower = strict.lower);
        }
    }
}
