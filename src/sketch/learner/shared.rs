//! The counters that the keys without a bucket share. They are `compact`'s, in a width that each pane has of its own.

use super::id::Id;
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::packed::{Counter, SLOTS};
use crate::sketch::parts::rows::{Place, Rows};
use crate::sketch::parts::{Contents, Words};

/// One key's counters in one pane.
pub struct Shared {
    places: [Place; Self::DEPTH],
    counters: [Counter; Self::DEPTH],
}

impl Shared {
    pub const DEPTH: usize = 3;

    #[inline(always)]
    pub fn find(cpu: Cpu, words: &Words, id: Id) -> Self {
        let words = words.get();
        let rows = Rows { columns: (words.len() / Self::DEPTH) as u32, depth: Self::DEPTH };
        let mut found = Self { places: Default::default(), counters: Default::default() };
        for row in 0..Self::DEPTH {
            let place = rows.place(id.hash(), row);
            found.places[row] = place;
            found.counters[row] = Counter::read(cpu, words[place.cell()], place.slot(SLOTS));
        }
        found
    }

    #[inline(always)]
    pub fn count(&self) -> i64 {
        self.counters[0].value.min(self.counters[1].value).min(self.counters[2].value)
    }

    /// Makes the key read at least `count`. The words must not have changed since the counters were found.
    #[inline(always)]
    pub fn raise(&self, cpu: Cpu, words: &mut Words, count: i64) {
        let cells = words.edit(self.places.iter().map(|place| place.cell()));
        for (place, counter) in self.places.iter().zip(&self.counters) {
            cells[place.cell()] = counter.raise(cpu, cells[place.cell()], count);
        }
    }

    pub fn read(pane: &Contents, id: Id) -> i64 {
        Cpu::best().run(
            #[inline(always)]
            |cpu| Self::find(cpu, &pane.words, id).count(),
        )
    }
}
