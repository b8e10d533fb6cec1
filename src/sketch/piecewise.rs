//! Copying a sketch, and multiplying two, a block at a time. Each sees its sketches as they were when it began, so a
//! server can unlock them between the steps.

use super::Sketch;
use super::parts::counting::Multiplying;
use super::parts::words::{Frozen, SizeWatcher};
use super::parts::{Contents, Counting, Error, InnerProduct, Totals};

pub(crate) struct Copying {
    /// The panes from `pane` on have no words yet.
    copy: Sketch,
    frozen: Vec<Frozen>,
    pane: usize,
    words: Vec<u64>,
}

impl Copying {
    pub fn new(sketch: &Sketch) -> Self {
        Self {
            copy: sketch.copy_with(Contents::clone_without_words),
            frozen: sketch.all_panes().map(|pane| pane.words.freeze()).collect(),
            pane: 0,
            words: Vec::new(),
        }
    }

    /// Returns whether more steps are needed. `sketch` must be the one that is being copied.
    pub fn step(&mut self, sketch: &Sketch) -> Result<bool, Error> {
        let len = self.copy.words_in(self.pane);
        self.words
            .try_reserve_exact(len - self.words.len())
            .map_err(|_| Error::OutOfMemory(8 * len as u64))?;
        let live = sketch.all_panes().nth(self.pane).map(|pane| &pane.words);
        self.words.extend(live.and_then(|live| self.frozen[self.pane].next_block(live)).unwrap_or_default());
        if self.words.len() == len {
            self.copy.pane_mut(self.pane).words = std::mem::take(&mut self.words).into();
            self.pane += 1;
        }
        Ok(self.pane < self.frozen.len())
    }

    pub fn finish(self) -> Sketch {
        assert_eq!(self.pane, self.frozen.len());
        self.copy
    }
}

pub(crate) struct Multiplication {
    counting: Box<dyn Counting>,
    frozen: [Frozen; 2],
    totals: [Totals; 2],
    width: usize,
    /// The words of each side that have been multiplied, and each row's dot product so far.
    done: usize,
    products: Vec<i128>,
}

impl Multiplication {
    pub fn new(left: &Sketch, right: &Sketch) -> Result<Self, Error> {
        let (spec, sides) = (&left.spec, [&left.panes[0], &right.panes[0]]);
        spec.check_alike(&right.spec)?;
        if spec.finest().is_some() {
            return Err(Error::Unsupported("a sketch with a time window has no inner product".into()));
        }
        if left.counting.multiplying().is_none() {
            return Err(Error::Unsupported(format!(
                "{} has no inner product; use cms or count-sketch",
                spec.kind
            )));
        }
        Ok(Self {
            counting: spec.counting(),
            frozen: sides.map(|side| side.words.freeze()),
            totals: sides.map(|side| side.totals),
            width: spec.width as usize,
            done: 0,
            products: vec![0; spec.depth as usize],
        })
    }

    pub fn watch_size(&self, mut new_watcher: impl FnMut() -> SizeWatcher) {
        self.frozen.iter().for_each(|frozen| frozen.watch_size(new_watcher()));
    }

    fn kind(counting: &dyn Counting) -> &dyn Multiplying {
        counting.multiplying().expect("`new` has checked it")
    }

    /// Returns whether more steps are needed. The sketches must be those that it was made from.
    pub fn step(&mut self, left: &Sketch, right: &Sketch) -> bool {
        let blocks = self.frozen[0]
            .next_block(&left.panes[0].words)
            .zip(self.frozen[1].next_block(&right.panes[0].words));
        let Some((left, right)) = blocks else { return false };
        // A block may hold the end of one row and the start of the next.
        let mut start = 0;
        while start < left.len() {
            let end = left.len().min(start + self.width - self.done % self.width);
            self.products[self.done / self.width] +=
                Self::kind(&*self.counting).dot(&left[start..end], &right[start..end], self.totals);
            (self.done, start) = (self.done + end - start, end);
        }
        true
    }

    pub fn finish(mut self) -> InnerProduct {
        Self::kind(&*self.counting).inner_product(&mut self.products, self.totals)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;
    use crate::sketch::{Batch, Kind, Settings};

    fn numbered(keys: std::ops::Range<u32>) -> Batch {
        Batch::from_keys(keys.map(u32::to_le_bytes)).unwrap()
    }

    fn filled(kind: Kind) -> Sketch {
        let mut sketch = Sketch::new(&Settings::default().kind(kind).memory(3 << 20)).unwrap();
        sketch.insert(&numbered(0..300)).unwrap();
        sketch
    }

    #[test]
    fn a_copy_is_the_sketch_as_it_was_while_writes_go_on() {
        for kind in [Kind::Compact, Kind::Cms, Kind::Bubble] {
            let mut sketch = filled(kind);
            let (before, mut copying) = (sketch.to_bytes(), Copying::new(&sketch));
            while copying.step(&sketch).unwrap() {
                sketch.insert(&numbered(0..20_000)).unwrap();
            }
            assert!(copying.finish().to_bytes() == before, "{kind}");
        }
    }

    #[test]
    fn a_product_is_that_of_its_first_moment_and_reports_the_old_counters_that_it_keeps() {
        let (mut left, right) = (filled(Kind::Cms), filled(Kind::Cms));
        let (mut multiplication, kept) =
            (Multiplication::new(&left, &right).unwrap(), Arc::new(AtomicU64::new(0)));
        multiplication.watch_size(|| {
            let kept = kept.clone();
            Box::new(move |bytes| _ = kept.fetch_max(bytes, Relaxed))
        });
        while multiplication.step(&left, &right) {
            left.insert(&numbered(0..100_000)).unwrap();
        }
        assert_eq!(multiplication.finish().estimate, 300.0);
        assert!((2 << 20..3 << 20).contains(&kept.load(Relaxed)), "{kept:?}");
    }
}
