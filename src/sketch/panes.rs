//! Putting keys, and other sketches' panes, into the right pane of a time window.

use std::collections::BTreeMap;

use super::Sketch;
use super::archive::Lists;
use super::kinds::compact;
use super::parts::time::{Millis, Times, YEAR_10_000};
use super::parts::{Batch, Input};
use super::window::{Window, latest};

impl Sketch {
    /// Counts a checked batch in the window and in each roll-up. Returns how many of its entries came too late for all.
    pub(super) fn insert_in_panes(&mut self, window: Window, input: Input<'_>, now: Option<Millis>) -> usize {
        let late = self.with_lists(|sketch, lists| sketch.sort_into_panes(window, input, now, lists));
        match self.coarser.as_deref_mut().and_then(|coarser| Some((coarser.spec.finest()?, coarser))) {
            Some((window, coarser)) => late.min(coarser.insert_in_panes(window, input, now)),
            None => late,
        }
    }

    /// Runs a change that may [open](Sketch::open_pane) any number of panes, and unpacks the archive at most once.
    pub(super) fn with_lists<T>(&mut self, change: impl FnOnce(&mut Self, &mut Option<Lists>) -> T) -> T {
        let mut lists = None;
        let outcome = change(self, &mut lists);
        if let Some((archive, lists)) = self.archive.as_mut().zip(lists) {
            let room = self
                .learner
                .as_ref()
                .map_or(self.spec.list_bytes.into(), |learner| learner.list_room(&self.panes));
            archive.pack(lists, room, &mut self.panes);
        }
        outcome
    }

    pub(super) fn archived_bytes(&self) -> u64 {
        self.archive.as_ref().map_or(0, |archive| archive.bytes())
    }

    /// Gives the pane its key table, if the panes share one.
    pub(super) fn open_pane(&mut self, index: usize, lists: &mut Option<Lists>) {
        if let Some(archive) = self.archive.as_mut().filter(|archive| archive.open != index) {
            let closing = &mut self.panes[archive.open];
            match &mut self.learner {
                Some(learner) => learner.write_back(closing, archive.open),
                None => compact::write_back(self.spec.dimensions(), closing),
            }
            lists.get_or_insert_with(|| archive.unpack()).switch(
                &self.spec,
                &mut self.panes,
                archive.open,
                index,
            );
            archive.open = index;
        }
    }

    fn sort_into_panes(
        &mut self,
        window: Window,
        input @ Input { batch, routes }: Input<'_>,
        now: Option<Millis>,
        lists: &mut Option<Lists>,
    ) -> usize {
        let now = now.unwrap_or(YEAR_10_000 - 1);
        if batch.times.is_empty() {
            self.insert_in_pane(window, input, Times::at(now), lists);
            return 0;
        }
        let horizon = window.horizon(latest(self.panes.iter().map(|pane| pane.times)));
        let timed =
            |&time: &Millis| if time == 0 { Some(now) } else { (time >= horizon).then_some(time.min(now)) };
        // Most batches fall in one pane, and need not be taken apart.
        let all = batch
            .times
            .iter()
            .map(|time| timed(time).map(Times::at))
            .reduce(|a, b| Some(a?.joined(b?)))
            .flatten();
        if let Some(all) = all.filter(|all| window.number(all.first) == window.number(all.last)) {
            self.insert_in_pane(window, input, all, lists);
            return 0;
        }
        let (mut parts, mut late) = (BTreeMap::new(), 0);
        let shared_group = batch.shared_group().and_then(|_| batch.groups.clone());
        let own_groups = batch.each_group().map(|group| group.filter(|_| shared_group.is_none()));
        let entries = batch.iter().zip(batch.times.iter().map(timed)).zip(own_groups);
        for (index, (((key, weight), time), group)) in entries.enumerate() {
            let Some(time) = time else {
                late += 1;
                continue;
            };
            let empty =
                || (Batch { groups: shared_group.clone(), ..Batch::new() }, Vec::new(), Times::at(time));
            let (part, part_routes, times) = parts.entry(window.number(time)).or_insert_with(empty);
            part.push_entry(group, key, weight, None).expect("the key came from a batch");
            part_routes.extend(routes.get(index));
            *times = times.joined(Times::at(time));
        }
        // The ring has no place either for what is too old beside this batch's own latest event.
        let newest = parts.last_key_value().map_or(0, |(&number, _)| number);
        for (part, routes, times) in
            parts.split_off(&newest.saturating_sub(window.panes.into())).into_values()
        {
            self.insert_in_pane(window, Input { batch: &part, routes: &routes }, times, lists);
        }
        late + parts.values().map(|(part, ..)| part.len()).sum::<usize>()
    }

    fn insert_in_pane(&mut self, window: Window, input: Input<'_>, times: Times, lists: &mut Option<Lists>) {
        if input.batch.is_empty() {
            return;
        }
        let index = window.slot(times);
        self.open_pane(index, lists);
        // After the clock has stepped back the place may hold a later pane, which then takes these keys too.
        let is_unused = self.panes[index].times.is_none();
        let was_cleared = self.make_way(window, times);
        if was_cleared {
            self.groups.iter_mut().for_each(|groups| groups.drop_expired());
        }
        let archived = self.archived_bytes();
        if let Some(learner) = self.learner.as_mut().filter(|_| is_unused || was_cleared) {
            learner.begin_pane(&mut self.panes, index, archived);
        }
        let totals = self.panes[index]
            .totals
            .after_batch(self.spec.kind, input.batch)
            .expect("all panes together have room for it");
        self.count_in_pane(index, input, totals, &mut |_, _| {});
    }

    /// Clears the pane that is about to take events of these times, if it is older than they. Returns whether it did.
    pub(super) fn make_way(&mut self, window: Window, times: Times) -> bool {
        let pane = &mut self.panes[window.slot(times)];
        let is_older = pane.times.is_some_and(|ours| window.number(ours.last) < window.number(times.last));
        if is_older {
            pane.clear();
            self.groups.iter_mut().for_each(|groups| groups.clear_pane(window.slot(times)));
            self.learner.iter_mut().for_each(|learner| learner.clear_pane(window.slot(times)));
        }
        pane.times = Some(pane.times.map_or(times, |ours| ours.joined(times)));
        is_older
    }
}
