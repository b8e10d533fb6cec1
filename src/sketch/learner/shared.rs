//! The counters that the keys without a bucket share. They are `compact`'s, in a width that each pane has of its own.

use super::id::Id;
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::packed::{KeyCounters, USUAL_DEPTH};
use crate::sketch::parts::rows::Rows;
use crate::sketch::parts::{Contents, Words};

/// One key's counters in one pane.
pub struct Shared(KeyCounters<{ Self::DEPTH }>);

impl Shared {
    pub const DEPTH: usize = USUAL_DEPTH;

    #[inline(always)]
    pub fn rows(words: &Words) -> Rows {
        Rows { columns: (words.get().len() / Self::DEPTH) as u32, depth: Self::DEPTH }
    }

    #[inline(always)]
    pub fn find(cpu: Cpu, words: &Words, id: Id) -> Self {
        Self(KeyCounters::read(cpu, words.get(), Self::rows(words), id.hash()))
    }

    #[inline(always)]
    pub fn count(&self) -> i64 {
        self.0.least
    }

    /// Makes the key read at least `count`. The words must not have changed since the counters were found.
    #[inline(always)]
    pub fn raise(&self, cpu: Cpu, words: &mut Words, count: i64) {
        self.0.raise(cpu, words.edit(self.0.cells()), count);
    }

    pub fn read(pane: &Contents, id: Id) -> i64 {
        Cpu::best().run(
            #[inline(always)]
            |cpu| Self::find(cpu, &pane.words, id).count(),
        )
    }
}
