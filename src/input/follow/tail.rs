//! Reads a log's generations in order, each from its mark.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use super::generation::{Block, Generation};
use super::log_file::{LogFile, Next};
use super::position::{MAX_MARKS, Mark, Nanos, Position, nanos};
use super::rotated;
use super::search::{Found, Search};
use crate::input::Format;
use crate::progress::note;
use crate::text::grouped;

/// While the log is empty or missing, its folder is searched this often.
const SEARCH_INTERVAL: Duration = Duration::from_secs(1);
/// After a pause this long, as during an outage, whole generations may have come and gone unseen.
const MAX_PAUSE: Duration = Duration::from_secs(2);

pub struct Tail {
    path: PathBuf,
    format: Format,
    /// The oldest comes first.
    generations: Vec<Generation>,
    /// As in [`Position`].
    since: Nanos,
    last_read: Instant,
    /// When a search last found nothing to read.
    last_search: Option<Instant>,
    /// Whether a search has yet to look for every generation in a folder that did not change meanwhile.
    must_search: bool,
}

impl Tail {
    /// Begins at the start of the log, or at its end. The files that were rotated before now are not read.
    pub fn begin(path: &Path, format: &Format, is_from_end: bool) -> io::Result<Self> {
        let latest = rotated::list(path, false)?.last().map_or(0, |entry| entry.modified + 1);
        let mut tail = Self::resume(
            path,
            format,
            Position { marks: Vec::new(), since: latest.min(nanos(SystemTime::now())) },
        );
        let end = LogFile::open_live(path)?.filter(|_| is_from_end).map_or(Ok(0), |live| live.len())?;
        // The lines are read all the same, to count them and to find the heading.
        while tail.generations.last().map_or(0, |last| last.mark.offset) < end && tail.next()?.is_some() {}
        Ok(tail)
    }

    pub fn resume(path: &Path, format: &Format, Position { marks, since }: Position) -> Self {
        let generations = marks.into_iter().map(Generation::at).collect();
        let (path, format) = (path.into(), format.clone().followed());
        let mut tail = Self {
            path,
            format,
            generations,
            since,
            last_read: Instant::now(),
            last_search: None,
            must_search: true,
        };
        tail.seek_last();
        tail
    }

    pub fn position(&self) -> Position {
        Position {
            marks: self.generations.iter().map(|generation| generation.mark).collect(),
            since: self.since,
        }
    }

    /// Whether the position's latest file is this log, or one of the files beside it. With `needs_same_inode`, a copy
    /// does not count.
    pub fn recognises(path: &Path, position: &Position, needs_same_inode: bool) -> io::Result<bool> {
        let Some(&mark) = position.marks.last() else { return Ok(false) };
        let is_allowed = |id| id == mark.id || !needs_same_inode;
        let live = LogFile::open_live(path)?;
        if let Some(live) = &live
            && is_allowed(live.entry.id)
            && live.holds(&mark)?
        {
            return Ok(true);
        }
        let mut sought = Generation::at(mark);
        sought.is_sought = true;
        let found = Search::new(path, live.as_ref(), position.since, true)?.find(&sought, &[])?;
        Ok(matches!(found, Some(Found::Holding(file)) if is_allowed(file.entry.id)))
    }

    /// The next lines, or `None` if there are none for now. After an error, a later call tries again.
    pub fn next(&mut self) -> io::Result<Option<Block>> {
        if std::mem::replace(&mut self.last_read, Instant::now()).elapsed() > MAX_PAUSE {
            self.seek_last();
        }
        loop {
            for index in 0..self.generations.len() {
                if let Some(block) = self.read(index)? {
                    return Ok(Some(block));
                }
            }
            match self.search() {
                Ok(Searched::Changed) => {}
                Ok(Searched::Read(block)) => return Ok(Some(block)),
                Ok(Searched::Nothing) => return Ok(None),
                // A rotation is under way.
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    fn seek_last(&mut self) {
        if let Some(last) = self.generations.last_mut() {
            last.is_sought = true;
        }
    }

    fn read(&mut self, index: usize) -> io::Result<Option<Block>> {
        let has_successor = self.generations[index + 1..].iter().any(|later| later.mark.offset > 0);
        let generation = &mut self.generations[index];
        let Some(file) = &generation.file else { return Ok(None) };
        // Both are looked at before the read, so that no line can come between that and closing the file.
        let (is_quiet, is_deleted) = (file.is_quiet()?, file.is_deleted()?);
        match file.read(&generation.mark)? {
            Next::Lines(lines, after) => return self.accept(index, lines, after).map(Some),
            Next::Gap(gap, after) => return Ok(Some(generation.pass_over(gap, after))),
            Next::Truncated => (generation.file, generation.mark.id, generation.is_sought) = (None, 0, true),
            Next::End(mut unended, after)
                if !unended.is_empty() && is_quiet && (is_deleted || has_successor) =>
            {
                unended.push(b'\n');
                return Ok(Some(generation.advance(&unended, after, &self.format)));
            }
            Next::End(_, after) if is_quiet && is_deleted => {
                // A compressed file is its own proof that nothing is missing.
                generation.is_sought &= !file.entry.is_compressed;
                (generation.file, generation.mark.modified) = (None, after.modified);
            }
            Next::End(..) => {}
        }
        Ok(None)
    }

    fn accept(&mut self, index: usize, mut lines: Vec<u8>, after: Mark) -> io::Result<Block> {
        let (earlier, [generation, ..]) = self.generations.split_at_mut(index) else {
            unreachable!("it was just read")
        };
        // A writer does not notice that its log is copied and truncated, even in the middle of a line.
        if generation.mark.offset == 0
            && let Some(Generation { is_copy: true, file: Some(copy), mark, .. }) = earlier.last_mut()
            && let Next::End(start, end) = copy.read(mark)?
        {
            let hole = lines.iter().take_while(|&&byte| byte == 0).count();
            lines.splice(hole..hole, start);
            *mark = end;
        }
        Ok(generation.advance(&lines, after, &self.format))
    }

    /// Goes on to the next file, if the log has been rotated. All open files have been read to their ends.
    fn search(&mut self) -> io::Result<Searched> {
        let live = LogFile::open_live(&self.path)?;
        let is_open = |generation: &Generation| {
            generation
                .file
                .as_ref()
                .zip(live.as_ref())
                .is_some_and(|(file, live)| file.entry.id == live.entry.id)
        };
        let is_complete = !self.must_search
            && self.generations.iter().all(|generation| generation.file.is_some() || !generation.is_sought);
        if is_complete && let Some(index) = self.generations.iter().position(is_open) {
            let current = &mut self.generations[index];
            current.is_sought = false;
            self.since = self.since.max(current.mark.modified);
            return Ok(Searched::Nothing);
        }
        let is_live_open = self.generations.iter().any(is_open);
        // The log is read before the search, which would otherwise miss a copy that was made in between.
        let first = live.as_ref().map(|live| live.read(&Mark::default())).transpose()?;
        let has_lines = matches!(first, Some(Next::Lines(..) | Next::Gap(..)));
        if is_complete && !has_lines && self.last_search.is_some_and(|last| last.elapsed() < SEARCH_INTERVAL)
        {
            return Ok(Searched::Nothing);
        }
        (self.last_search, self.must_search) = (None, true);
        let (path, takes_all) =
            (self.path.clone(), self.generations.iter().any(|generation| generation.is_sought));
        let search = Search::new(&path, live.as_ref(), self.since, takes_all)?;
        if self.reopen(&search, live.as_ref())? {
            return Ok(Searched::Changed);
        }
        let unread = if is_live_open { None } else { search.next_unread(&self.generations)? };
        if !search.is_settled()? {
            return Ok(Searched::Nothing);
        }
        if self.give_up_on_missing() {
            return Ok(Searched::Changed);
        }
        self.must_search = false;
        if let Some(file) = unread {
            self.since = file.entry.modified;
            self.push(file, live.as_ref())?;
            return Ok(Searched::Changed);
        }
        self.last_search = Some(Instant::now());
        match live.filter(|_| !is_live_open).zip(first) {
            Some((live, first)) => self.begin_live(live, first),
            None => Ok(Searched::Nothing),
        }
    }

    /// Finds the files of the generations that have none open, or only a deleted one. Returns whether it opened any.
    fn reopen(&mut self, search: &Search<'_>, live: Option<&LogFile>) -> io::Result<bool> {
        let mut has_opened = false;
        for index in (0..self.generations.len()).rev() {
            let generation = &self.generations[index];
            if let Some(file) = &generation.file
                && !file.is_deleted()?
            {
                self.generations[index].is_sought = false;
                continue;
            }
            // Only the latest generation can still be the log itself. Its inode changes if it is moved to another disk.
            let mark = generation.mark;
            let may_be_live = generation.is_sought
                && mark.id != 0
                && mark.offset > 0
                && index + 1 == self.generations.len();
            let mut as_live = LogFile::open_live(&self.path)?.filter(|_| may_be_live);
            if let Some(file) = &as_live
                && !file.holds(&mark)?
            {
                as_live = None;
            }
            let found = match as_live.take_if(|file| file.entry.id == mark.id) {
                Some(file) => Some(Found::Holding(file)),
                None => search.find(generation, &self.generations)?.or(as_live.map(Found::Holding)),
            };
            let generation = &mut self.generations[index];
            match found {
                Some(Found::Holding(file)) => {
                    generation.attach(file, live, &self.format)?;
                    has_opened = true;
                }
                Some(Found::Spent(copy)) => {
                    (generation.mark.id, generation.mark.modified, generation.is_sought) =
                        (copy.id, copy.modified, false);
                }
                None => {}
            }
        }
        Ok(has_opened)
    }

    /// Returns whether any file was missing.
    fn give_up_on_missing(&mut self) -> bool {
        let mut is_any_missing = false;
        for generation in self.generations.iter_mut().filter(|generation| generation.is_sought) {
            // If the file was truncated, its inode now belongs to a later generation.
            (generation.is_sought, generation.mark.id, is_any_missing) = (false, 0, true);
            note(format!(
                "warning: {} was truncated or deleted after its line {}, and no file beside it has what was read; \
                 any lines between that one and the oldest that are left are gone for good",
                self.path.display(),
                grouped(generation.mark.lines)
            ));
        }
        is_any_missing
    }

    /// `first` was read from the log before the search. A log without a whole line is left for later.
    fn begin_live(&mut self, live: LogFile, first: Next) -> io::Result<Searched> {
        let (Next::Lines(_, after) | Next::Gap(_, after)) = &first else { return Ok(Searched::Nothing) };
        if !live.holds(after)? {
            return Ok(Searched::Nothing);
        }
        let after = Mark { id: live.entry.id, modified: after.modified.max(self.since), ..*after };
        self.push(live, None)?;
        self.since = self.since.max(after.modified);
        let index = self.generations.len() - 1;
        Ok(Searched::Read(match first {
            Next::Gap(gap, _) => self.generations[index].pass_over(gap, after),
            Next::Lines(lines, _) => self.accept(index, lines, after)?,
            Next::End(..) | Next::Truncated => unreachable!("neither has a mark to go on from"),
        }))
    }

    fn push(&mut self, file: LogFile, live: Option<&LogFile>) -> io::Result<()> {
        let mut generation =
            Generation::at(Mark { modified: self.since.saturating_sub(1), ..Mark::default() });
        generation.attach(file, live, &self.format)?;
        if self.generations.len() == MAX_MARKS {
            // Without its mark, only its time keeps the oldest file from being read again.
            self.since = self.since.max(self.generations.remove(0).mark.modified + 1);
        }
        self.generations.push(generation);
        Ok(())
    }
}

enum Searched {
    /// A generation has gained or lost its file, so there may be more to read or to find.
    Changed,
    Read(Block),
    Nothing,
}
