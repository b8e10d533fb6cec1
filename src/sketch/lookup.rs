//! One chunk of keys, ready to be read in any pane.

use super::Sketch;
use super::learner::{Found, Learner};
use super::parts::{Columns, Route};

pub(super) struct Lookup<'a> {
    sketch: &'a Sketch,
    pub hashes: &'a [u64],
    /// One for each key, or none.
    routes: &'a [Route],
    /// A learning window finds the keys' buckets once for all of its panes.
    learned: Option<(&'a Learner, Vec<Found>)>,
}

impl Sketch {
    #[inline]
    pub(super) fn look_up<'a>(&'a self, hashes: &'a [u64], routes: &'a [Route]) -> Lookup<'a> {
        let learned = self.learner.as_deref().map(|learner| (learner, learner.find_all(hashes)));
        Lookup { sketch: self, hashes, routes, learned }
    }
}

impl Lookup<'_> {
    /// The keys' estimates in the pane at this place, without their bounds.
    pub fn read(&mut self, index: usize, counts: &mut [i64]) {
        let Sketch { counting, panes, .. } = self.sketch;
        match &mut self.learned {
            Some((learner, found)) => learner.read_all(&panes[index], index, self.hashes, found, counts),
            None => counting.read(&panes[index], self.hashes, self.routes, counts),
        }
    }

    /// Appends the same with bounds.
    pub fn answer(&mut self, index: usize, out: &mut Columns) {
        let Sketch { counting, panes, .. } = self.sketch;
        match &mut self.learned {
            Some((learner, found)) => learner.answer(&panes[index], index, self.hashes, found, out),
            None => counting.answer(&panes[index], self.hashes, self.routes, out),
        }
    }

    /// Like [`Lookup::answer`], with lower bounds that hold even for keys that are listed because they read high.
    pub fn answer_listed(&mut self, index: usize, out: &mut Columns) {
        let Sketch { counting, panes, .. } = self.sketch;
        match &self.learned {
            Some(_) => self.answer(index, out),
            None => counting.answer_listed(&panes[index], self.hashes, self.routes, out),
        }
    }
}
