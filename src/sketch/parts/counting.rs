//! What a sketch stores, and the trait that each kind implements to count in it.

use super::distinct::Distinct;
use super::time::Times;
use super::{Batch, Columns, Estimate, InnerProduct, KeyTable, Pause, Route, Totals, Words, noise};

/// The part of a sketch's spec that its kind needs to count in one pane.
#[derive(Clone, Copy)]
pub(crate) struct Dimensions {
    /// The 64-bit words in a row.
    pub width: u32,
    pub depth: u32,
    pub top_k: u32,
    pub seed: u64,
    /// No width was promised, so a linear kind may keep two counters in a word.
    pub sized_by_memory: bool,
    /// How many panes the sketch stores. Kinds keep these dimensions within a sketch's memory, so they are kept small.
    pub panes: u16,
}

impl Dimensions {
    /// The chance that one pane's bounds may fail, so that those of the whole sketch fail rarely enough.
    pub fn risk(&self) -> f64 {
        noise::RISK / f64::from(self.panes)
    }

    /// How many of one pane's listed keys may be expected to have bounds that fail.
    pub fn failures_in_list(&self) -> f64 {
        self.risk() * f64::from(self.top_k)
    }
}

/// Everything that a sketch, or one pane of it, stores. All-zero words mean that nothing was counted.
#[derive(Clone)]
pub(crate) struct Contents {
    pub words: Words,
    /// The words in a row, which a merge needs to know of its source.
    pub width: u32,
    pub table: KeyTable,
    pub distinct: Distinct,
    pub totals: Totals,
    pub noise: noise::Cache,
    /// The earliest and the latest event, in a pane of a time window that has taken any keys.
    pub times: Option<Times>,
}

impl Contents {
    /// The words are left empty, for the caller to allocate or decode. Noise is measured for each partition.
    pub fn without_words(width: u32, table: KeyTable, distinct: Distinct, partitions: usize) -> Self {
        let noise = noise::Cache::new(partitions);
        Self {
            words: Vec::new().into(),
            width,
            table,
            distinct,
            totals: Totals::default(),
            noise,
            times: None,
        }
    }

    /// A copy of all but the words.
    pub fn clone_without_words(&self) -> Self {
        let &Self { width, totals, times, .. } = self;
        let (table, distinct, noise) = (self.table.clone(), self.distinct.clone(), self.noise.clone());
        Self { words: Vec::new().into(), width, table, distinct, totals, noise, times }
    }

    /// Runs `count`, which still sees the old totals, and then sets the totals to `after`.
    pub fn change(&mut self, after: Totals, count: impl FnOnce(&mut Self)) {
        self.noise.forget();
        count(self);
        self.totals = after;
    }

    /// An empty pane is passed over, since it may count no distinct keys and would make this one stop too.
    pub fn add_distinct(&mut self, theirs: &Self) {
        if theirs.totals.volume() > 0 {
            self.distinct.merge(&theirs.distinct);
        }
    }

    pub fn clear(&mut self) {
        self.change(Totals::default(), |contents| {
            // Pages that were never written are left without memory.
            contents.words.edit_all().iter_mut().filter(|word| **word != 0).for_each(|word| *word = 0);
            (contents.table, contents.times) = (contents.table.empty_alike(), None);
            contents.distinct.clear();
        });
    }
}

/// What an insert brings.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    pub batch: &'a Batch,
    /// One for each key, if the kind has a model.
    pub routes: &'a [Route],
}

/// A key that was pushed off the list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Eviction {
    /// The entry of the batch that took its place.
    pub index: usize,
    pub key: Vec<u8>,
}

/// Is told the index of an entry, and a key that this entry pushes off the list.
pub(crate) type Evicted<'a> = &'a mut dyn FnMut(usize, &[u8]);

/// How a kind uses its [`Contents`]. Input is checked beforehand, and `after` is what the totals become.
pub(crate) trait Counting: Send + Sync {
    fn insert(&self, contents: &mut Contents, input: Input<'_>, after: Totals);

    /// Counts exactly as [`Counting::insert`] does. A kind that cannot tell which keys leave its list reports none.
    fn insert_reporting(&self, contents: &mut Contents, input: Input<'_>, after: Totals, _: Evicted<'_>) {
        self.insert(contents, input, after);
    }

    /// Appends the estimates of at most one chunk of keys. There is a route for each of them, or for none.
    fn answer(&self, contents: &Contents, hashes: &[u64], routes: &[Route], out: &mut Columns);

    /// Like [`Counting::answer`], without the bounds. After an insert those cost far more than a few estimates.
    fn read(&self, contents: &Contents, hashes: &[u64], routes: &[Route], estimates: &mut [i64]) {
        let mut answers = Columns::default();
        self.answer(contents, hashes, routes, &mut answers);
        estimates.copy_from_slice(&answers.estimate);
    }

    /// Like [`Counting::answer`], with lower bounds that hold even for keys that are listed because they read high.
    fn answer_listed(&self, contents: &Contents, hashes: &[u64], routes: &[Route], out: &mut Columns) {
        self.answer(contents, hashes, routes, out);
    }

    /// Whether [`Counting::insert`] also adds the keys to the count of distinct ones, which spares hashing them again.
    fn counts_distinct_keys(&self) -> bool {
        false
    }

    /// The hashes of the listed keys, if keys with equal counts are to be listed in that order rather than by key.
    fn order_of_ties<'a>(&self, _contents: &'a Contents) -> Option<&'a [u64]> {
        None
    }

    /// How far an estimate may fall short of the true count.
    fn too_low(&self, _contents: &Contents) -> i64 {
        0
    }

    /// The most that a key may have which is not listed.
    ///
    /// The table knows only what keys read when it last saw them. After negative weights a key can rise unseen: a
    /// merge negates its count, or a negative key that hid it is cancelled. So then the counters are asked too.
    fn cutoff(&self, contents: &Contents) -> i64 {
        let unseen = if contents.totals.removed > 0 { self.highest_unlisted(contents) } else { 0 };
        contents.table.cutoff().max(unseen)
    }

    /// For a kind that takes negative weights: the most that the counters alone allow a key that is not listed.
    fn highest_unlisted(&self, _contents: &Contents) -> i64 {
        i64::MAX
    }

    /// Takes the key with this hash off the list, and keeps its count.
    fn forget(&self, contents: &mut Contents, hash: u64) {
        contents.table.forget(hash);
    }

    /// Whether a key of the table with this estimate belongs in a top list.
    fn may_list(&self, _found: &Estimate) -> bool {
        true
    }

    fn merge(&self, contents: &mut Contents, source: &Contents, weight: i64, after: Totals, pause: Pause<'_>);

    /// Present for a kind that has an inner product.
    fn multiplying(&self) -> Option<&dyn Multiplying> {
        None
    }

    /// Whether decoded words are safe to count on.
    fn is_valid(&self, contents: &Contents) -> bool;
}

/// The two steps of an inner product. `totals` are those of the left sketch and of the right one.
pub(crate) trait Multiplying {
    /// The dot product of two stretches of one row.
    fn dot(&self, left: &[u64], right: &[u64], totals: [Totals; 2]) -> i128;

    /// Turns the rows' dot products into the inner product.
    fn inner_product(&self, products: &mut [i128], totals: [Totals; 2]) -> InnerProduct;
}
