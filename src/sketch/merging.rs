//! Adding one sketch into another, which is also how a sketch gets another size.

use std::borrow::Cow;
use std::sync::Arc;

use super::archive::Lists;
use super::learner::{Merge, Side};
use super::parts::{Contents, Error, KeyTable, Pause};
use super::{Pinned, Sketch};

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

    /// Takes over the counts of a sketch with another size or another model. This one must be empty.
    pub(crate) fn take_over(&mut self, old: &Sketch, pause: Pause<'_>) -> Result<(), Error> {
        let spec = self.spec.clone();
        match spec.differs_only_in_model(&old.spec) {
            true => *self = old.clone(),
            false => self.merge_in_pieces(old, 1, pause)?,
        }
        if spec.model != old.spec.model {
            self.change_model(spec.model);
        }
        Ok(())
    }

    fn change_model(&mut self, model: Option<Arc<Pinned>>) {
        self.learner.iter_mut().for_each(|learner| learner.change_model());
        self.coarser.iter_mut().for_each(|coarser| coarser.change_model(model.clone()));
        self.spec.model = model;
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
        self.with_lists(|sketch, lists| match sketch.learner.is_some() {
            true => sketch.merge_learned_panes(source, weight, lists, pause),
            false => sketch.merge_panes(source, weight, lists, pause),
        })?;
        self.groups.iter_mut().for_each(|groups| groups.prune(&mut self.panes, pause));
        match self.coarser.as_mut().zip(source.coarser.as_ref()) {
            Some((ours, theirs)) => ours.merge_tiers(theirs, weight, pause),
            None => Ok(()),
        }
    }

    /// Gives each pane's key table, also if the pane is closed.
    fn tables<'a>(&'a self) -> impl Fn(usize) -> Cow<'a, KeyTable> {
        let lists = self.archive.as_ref().map(|archive| (archive.open, archive.unpack()));
        move |index| match &lists {
            Some((open, lists)) if *open != index => {
                Cow::Owned(lists.table_of(&self.spec, index, &self.panes[index]))
            }
            _ => Cow::Borrowed(&self.panes[index].table),
        }
    }

    fn merge_panes(
        &mut self,
        source: &Sketch,
        weight: i64,
        lists: &mut Option<Lists>,
        pause: Pause<'_>,
    ) -> Result<(), Error> {
        let their_table = source.tables();
        for (index, theirs) in source.panes.iter().enumerate() {
            if !self.prepare_pane(index, theirs, lists) {
                continue;
            }
            let theirs = match their_table(index) {
                Cow::Owned(table) => Cow::Owned(Contents { table, ..theirs.clone() }),
                Cow::Borrowed(_) => Cow::Borrowed(theirs),
            };
            self.merge_pane(index, &theirs, source, weight, pause)?;
        }
        Ok(())
    }

    /// A bucket reaches over all panes, so here the counts of all are added before any list is.
    fn merge_learned_panes(
        &mut self,
        source: &Sketch,
        weight: i64,
        lists: &mut Option<Lists>,
        pause: Pause<'_>,
    ) -> Result<(), Error> {
        let theirs = Side {
            learner: source.learner.as_deref().expect("the kinds are the same"),
            panes: &source.panes,
        };
        let prepare = |(index, theirs)| if self.prepare_pane(index, theirs, lists) { weight } else { 0 };
        let weights = Vec::from_iter(source.panes.iter().enumerate().map(prepare));
        let merged = Vec::from_iter((0..weights.len()).filter(|&index| weights[index] != 0));
        let archived = self.archived_bytes() + source.archived_bytes();
        let Some(learner) = self.learner.as_mut().filter(|_| !merged.is_empty()) else { return Ok(()) };
        let mut merge = Merge::new(learner, &self.panes, theirs, weights);
        for &index in &merged {
            let (ours, theirs) = (&mut self.panes[index], &source.panes[index]);
            let totals = ours.totals.after_merge(self.spec.kind, theirs.totals, weight)?;
            ours.change(totals, |ours| ours.add_distinct(theirs));
        }
        merge.add_counts(learner, &mut self.panes, archived, pause);
        let their_table = source.tables();
        for index in merged {
            self.open_pane(index, lists);
            let learner = self.learner.as_mut().expect("it has just been used");
            merge.add_list(learner, &mut self.panes[index], index, &their_table(index));
        }
        Ok(())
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
        ours.add_distinct(theirs);
        Ok(())
    }
}
