//! A sketch's counters, which can be read as of one moment while writes go on.
//!
//! A [`Frozen`] view is read block by block. Until a block has been read, the first write to each of its
//! words saves the old value. So saving a large sketch needs neither a pause nor a second copy.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::Error;

/// 256 KiB.
const BLOCK: usize = 1 << 15;

/// Long work calls this between its pieces, so that a server can let other work run.
pub(crate) type Pause<'a> = &'a dyn Fn();

/// Is told how many bytes a frozen view holds, whenever that changes.
pub(crate) type SizeWatcher = Box<dyn FnMut(u64) + Send>;

/// The same items, with a pause after every few thousand.
pub(crate) fn pausing<T>(items: impl Iterator<Item = T>, pause: Pause<'_>) -> impl Iterator<Item = T> {
    items
        .enumerate()
        .inspect(|(index, _)| {
            if index % 4096 == 4095 {
                pause()
            }
        })
        .map(|(_, item)| item)
}

/// Gives `visit` both slices side by side, a block at a time.
pub(crate) fn in_blocks(
    ours: &mut [u64],
    theirs: &[u64],
    pause: Pause<'_>,
    visit: impl Fn(&mut [u64], &[u64]),
) {
    for (ours, theirs) in ours.chunks_mut(BLOCK).zip(theirs.chunks(BLOCK)) {
        visit(ours, theirs);
        pause();
    }
}

pub(crate) struct Words {
    words: Box<[u64]>,
    views: Mutex<Box<[Weak<Mutex<Undo>>]>>,
}

impl Words {
    pub fn zeroed(len: usize) -> Result<Self, Error> {
        bytemuck::try_zeroed_vec(len).map(Self::from).map_err(|()| Error::OutOfMemory(8 * len as u64))
    }

    #[inline(always)]
    pub fn get(&self) -> &[u64] {
        &self.words
    }

    /// The caller may change only the words that it names.
    #[inline(always)]
    pub fn edit(&mut self, indices: impl Iterator<Item = usize> + Clone) -> &mut [u64] {
        if !self.views.get_mut().unwrap_or_else(PoisonError::into_inner).is_empty() {
            self.for_each_view(|undo, words| indices.clone().for_each(|index| undo.save_word(words, index)));
        }
        &mut self.words
    }

    pub fn edit_all(&mut self) -> &mut [u64] {
        self.for_each_view(|undo, words| {
            (undo.next..undo.blocks.len()).for_each(|block| undo.save_block(words, block))
        });
        &mut self.words
    }

    /// Takes other words, of any length. A frozen view goes on reading the old ones.
    pub fn replace(&mut self, others: Words) {
        self.edit_all();
        *self = others;
    }

    #[cold]
    fn for_each_view(&mut self, mut visit: impl FnMut(&mut Undo, &[u64])) {
        let views = self.views.get_mut().unwrap_or_else(PoisonError::into_inner);
        let mut live = std::mem::take(views).into_vec();
        live.retain(|view| {
            let Some(undo) = view.upgrade() else { return false };
            let mut undo = lock(&undo);
            visit(&mut undo, &self.words);
            undo.report();
            true
        });
        *views = live.into();
    }

    pub fn freeze(&self) -> Frozen {
        let blocks = (0..self.words.len().div_ceil(BLOCK)).map(|_| Saved::Nothing).collect();
        let undo = Arc::new(Mutex::new(Undo { next: 0, blocks, bytes: 0, watcher: None }));
        let mut views = lock(&self.views);
        *views = views
            .iter()
            .filter(|view| view.strong_count() > 0)
            .cloned()
            .chain([Arc::downgrade(&undo)])
            .collect();
        Frozen(undo)
    }
}

impl From<Vec<u64>> for Words {
    fn from(words: Vec<u64>) -> Self {
        Self { words: words.into(), views: Mutex::default() }
    }
}

impl Clone for Words {
    fn clone(&self) -> Self {
        self.words.to_vec().into()
    }
}

/// The words as they were when it was made.
pub(crate) struct Frozen(Arc<Mutex<Undo>>);

impl Frozen {
    /// `live` must be the words that were frozen.
    pub fn next_block(&mut self, live: &Words) -> Option<Vec<u64>> {
        let mut undo = lock(&self.0);
        let block = undo.next;
        let saved = std::mem::take(undo.blocks.get_mut(block)?);
        undo.next += 1;
        undo.bytes -= saved.bytes();
        undo.report();
        Some(saved.restore(&live.words, block))
    }

    pub fn watch_size(&self, watcher: SizeWatcher) {
        let mut undo = lock(&self.0);
        undo.watcher = Some(watcher);
        undo.report();
    }
}

struct Undo {
    /// Blocks before this one have been read.
    next: usize,
    blocks: Vec<Saved>,
    /// What the saved values take.
    bytes: usize,
    watcher: Option<SizeWatcher>,
}

#[derive(Default)]
enum Saved {
    #[default]
    Nothing,
    Words {
        /// One bit for each word of the block.
        seen: Vec<u64>,
        offsets: Vec<u16>,
        values: Vec<u64>,
    },
    Block(Vec<u64>),
}

impl Undo {
    fn report(&mut self) {
        if let Some(watcher) = &mut self.watcher {
            watcher(self.bytes as u64);
        }
    }

    fn save_word(&mut self, words: &[u64], index: usize) {
        let (block, offset) = (index / BLOCK, index % BLOCK);
        if block < self.next {
            return;
        }
        let block_len = (words.len() - block * BLOCK).min(BLOCK);
        let saved = &mut self.blocks[block];
        if let Saved::Nothing = saved {
            *saved = Saved::Words {
                seen: vec![0; block_len.div_ceil(64)],
                offsets: Vec::new(),
                values: Vec::new(),
            };
            self.bytes += saved.bytes();
        }
        let Saved::Words { seen, offsets, values } = saved else { return };
        let bit = 1 << (offset % 64);
        if seen[offset / 64] & bit == 0 {
            seen[offset / 64] |= bit;
            let capacity = values.capacity();
            offsets.push(offset as u16);
            values.push(words[index]);
            self.bytes += (values.capacity() - capacity) * SAVED_WORD_BYTES;
            // Past this the list would outgrow a plain copy.
            if 2 * values.len() >= block_len {
                self.save_block(words, block);
            }
        }
    }

    fn save_block(&mut self, words: &[u64], block: usize) {
        let saved = &mut self.blocks[block];
        self.bytes -= saved.bytes();
        *saved = Saved::Block(std::mem::take(saved).restore(words, block));
        self.bytes += saved.bytes();
    }
}

/// A value and its offset.
const SAVED_WORD_BYTES: usize = 10;

impl Saved {
    fn bytes(&self) -> usize {
        match self {
            Saved::Nothing => 0,
            Saved::Words { seen, values, .. } => 8 * seen.len() + SAVED_WORD_BYTES * values.capacity(),
            Saved::Block(copy) => 8 * copy.len(),
        }
    }

    fn restore(self, words: &[u64], block: usize) -> Vec<u64> {
        let live = || words[block * BLOCK..words.len().min((block + 1) * BLOCK)].to_vec();
        match self {
            Saved::Nothing => live(),
            Saved::Block(copy) => copy,
            Saved::Words { offsets, values, .. } => {
                let mut copy = live();
                for (offset, value) in offsets.into_iter().zip(values) {
                    copy[usize::from(offset)] = value;
                }
                copy
            }
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
