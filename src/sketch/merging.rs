//! Adding one sketch into another, which is also how a sketch gets another size.

use std::borrow::Cow;

use super::Sketch;
use super::archive::Lists;
use super::parts::{Contents, Error, Pause};

impl Sketch {
    /// Adds `weight` times the source's counts. Only the linear kinds take a negative weight.
    ///
    /// `compact` sketches may differ in size. A `cms` or `count-sketch` may be wider than this one by a whole multiple.
    pub fn merge(&mut self, source: &Sketch, weight: i64) -> Result<(), Error> {
        self.merge_in_pieces(source, weight, &|| {})
    }

    /// A copy with another cap on its memory, or another length of its top list. What is `None` stays.
    ///
    /// No count reads too low afterwards. More memory helps what is counted from then on, and cannot sharpen earlier counts.
    pub fn resized(&self, memory: Option<u64>, top_k: Option<u32>) -> Result<Self, Error> {
        let mut resized = Self::empty(self.spec.resized(memory, top_k)?)?;
        resized.merge(self, 1).map(|()| resized)
    }

    pub(crate) fn merge_in_pieces(
        &mut self,
        source: &Sketch,
        weight: i64,
        pause: Pause<'_>,
    ) -> Result<(), Error> {
        self.spec.check_mergeable(&source.spec)?;
        for (ours, theirs) in self.tiers().zip(source.tiers()) {
            ours.totals().after_merge(self.spec.kind, theirs.totals(), weight)?;
        }
        if weight == 0 { Ok(()) } else { self.merge_tiers(source, weight, pause) }
    }

    fn merge_tiers(&mut self, source: &Sketch, weight: i64, pause: Pause<'_>) -> Result<(), Error> {
        if let Some((ours, theirs)) = self.groups.as_mut().zip(source.groups.as_ref()) {
            ours.adopt(theirs, &self.panes, pause);
        }
        let their_lists = source.archive.as_ref().map(|archive| (archive.open, archive.unpack()));
        self.with_lists(|sketch, lists| {
            for (index, theirs) in source.panes.iter().enumerate() {
                let theirs = match &their_lists {
                    Some((open, their_lists)) if *open != index && theirs.times.is_some() => {
                        let table = their_lists.table_of(&source.spec, index, theirs);
                        Cow::Owned(Contents { table, ..theirs.clone() })
                    }
                    _ => Cow::Borrowed(theirs),
                };
                if sketch.prepare_pane(index, &theirs, lists) {
                    sketch.merge_pane(index, &theirs, source, weight, pause)?;
                }
            }
            Ok::<_, Error>(())
        })?;
        self.groups.iter_mut().for_each(|groups| groups.prune(&mut self.panes, pause));
        match self.coarser.as_mut().zip(source.coarser.as_ref()) {
            Some((ours, theirs)) => ours.merge_tiers(theirs, weight, pause),
            None => Ok(()),
        }
    }

    /// Readies a pane for a merge. Returns false if the source's is empty, or older than this one.
    fn prepare_pane(&mut self, index: usize, theirs: &Contents, lists: &mut Option<Lists>) -> bool {
        let Some(window) = self.spec.finest() else { return true };
        let Some(times) = theirs.times else { return false };
        self.open_pane(index, lists);
        let is_current =
            self.panes[index].times.is_none_or(|ours| window.number(ours.last) <= window.number(times.last));
        if is_current {
            self.make_way(window, times);
        }
        is_current
    }

    fn merge_pane(
        &mut self,
        index: usize,
        theirs: &Contents,
        source: &Sketch,
        weight: i64,
        pause: Pause<'_>,
    ) -> Result<(), Error> {
        let ours = &mut self.panes[index];
        let totals = ours.totals.after_merge(self.spec.kind, theirs.totals, weight)?;
        if let Some((groups, their_groups)) = self.groups.as_mut().zip(source.groups.as_ref()) {
            groups.add_pane(index, their_groups, theirs, weight, totals.net());
        }
        ours.change(totals, |ours| self.counting.merge(ours, theirs, weight, totals, pause));
        // If the source had only negative weights, the totals no longer show that keys have risen unseen.
        if weight < 0 && theirs.totals.removed > 0 && totals.removed == 0 {
            ours.table.leave_out(self.counting.highest_unlisted(ours).min(totals.net()));
        }
        if theirs.totals.volume() > 0 {
            ours.distinct.merge(&theirs.distinct);
        }
        Ok(())
    }
}
