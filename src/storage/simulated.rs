//! A disk in memory that fails on demand and forgets what was not synced, as a real one may.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::disk::{Disk, File};
use super::disk::{PackReader, PackWriter};
use super::{Lock, OpenError};

/// A write reaches the platter sector by sector, in any order.
const SECTOR: usize = 512;

/// What goes wrong at the nth operation that changes anything, counted from when the fault is set.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// That one fails.
    Once(u64),
    /// That one and all later ones fail, as if the machine had stopped.
    Crash(u64),
    /// From then on there is no space.
    Full(u64),
}

/// What goes wrong at the nth read, open or listing, counted from when the fault is set. The error is EIO.
#[derive(Clone, Copy, Debug)]
pub enum ReadFault {
    /// That one fails.
    Once(u64),
    /// That one fails, and so do all later ones of the same file or directory.
    OnePathForGood(u64),
    /// That one and all later ones fail.
    AllForGood(u64),
}

#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<Inner>>);

#[derive(Clone, Default)]
struct Inner {
    /// Path to index in `files`; `None` for a directory.
    names: BTreeMap<String, Option<usize>>,
    durable_names: BTreeMap<String, Option<usize>>,
    /// The changes to names that are not yet durable. Each survives a power cut whole or not at all.
    unsynced_names: Vec<Renaming>,
    files: Vec<Contents>,
    fault: Option<Fault>,
    operations: u64,
    read_fault: Option<ReadFault>,
    reads: u64,
    /// Where the read fault first struck.
    failed_path: Option<String>,
    bytes_written: u64,
    /// An fsync waits while this is locked.
    sync_gate: Arc<Mutex<()>>,
}

#[derive(Clone)]
struct Renaming {
    from: Option<String>,
    to: Option<(String, Option<usize>)>,
}

#[derive(Clone, Default)]
struct Contents {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Edit>,
}

#[derive(Clone)]
enum Edit {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

impl Edit {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Edit::Truncate(len) => bytes.resize(*len, 0),
            Edit::Write(offset, data) => {
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[*offset..][..data.len()].copy_from_slice(data);
            }
        }
    }
}

impl Renaming {
    fn apply(&self, names: &mut BTreeMap<String, Option<usize>>) {
        if let Some(from) = &self.from {
            names.retain(|name, _| name != from && !name.starts_with(&format!("{from}/")));
        }
        names.extend(self.to.clone());
    }

    fn path(&self) -> &str {
        self.from.as_ref().or(self.to.as_ref().map(|(to, _)| to)).unwrap()
    }
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

impl Inner {
    fn step(&mut self, takes_space: bool) -> io::Result<()> {
        self.operations += 1;
        match self.fault {
            Some(Fault::Once(at)) if self.operations == at => Err(io::Error::other("the disk failed")),
            Some(Fault::Crash(at)) if self.operations >= at => Err(io::Error::other("the machine stopped")),
            Some(Fault::Full(at)) if self.operations >= at && takes_space => {
                Err(ErrorKind::StorageFull.into())
            }
            _ => Ok(()),
        }
    }

    fn read_step(&mut self, path: &str) -> io::Result<()> {
        self.reads += 1;
        let fails = match self.read_fault {
            Some(ReadFault::Once(at)) => self.reads == at,
            Some(ReadFault::OnePathForGood(at)) => {
                self.reads == at || self.failed_path.as_deref() == Some(path)
            }
            Some(ReadFault::AllForGood(at)) => self.reads >= at,
            None => false,
        };
        if !fails {
            return Ok(());
        }
        self.failed_path.get_or_insert_with(|| path.into());
        Err(rustix::io::Errno::IO.into())
    }

    fn rename(&mut self, from: Option<&str>, to: Option<(&str, Option<usize>)>) {
        let renaming = Renaming { from: from.map(Into::into), to: to.map(|(to, node)| (to.into(), node)) };
        renaming.apply(&mut self.names);
        self.unsynced_names.push(renaming);
    }

    fn edit(&mut self, file: usize, edit: Edit) {
        edit.apply(&mut self.files[file].cached);
        self.files[file].unsynced.push(edit);
    }

    fn file(&self, path: &str) -> io::Result<usize> {
        self.names.get(path).copied().flatten().ok_or(ErrorKind::NotFound.into())
    }
}

impl SimulatedDisk {
    pub fn sync_gate(&self) -> Arc<Mutex<()>> {
        self.0.lock().sync_gate.clone()
    }

    pub fn set_fault(&self, fault: Option<Fault>) {
        let mut inner = self.0.lock();
        (inner.fault, inner.operations) = (fault, 0);
    }

    pub fn set_read_fault(&self, fault: Option<ReadFault>) {
        let mut inner = self.0.lock();
        (inner.read_fault, inner.reads, inner.failed_path) = (fault, 0, None);
    }

    pub fn has_failed_a_read(&self) -> bool {
        self.0.lock().failed_path.is_some()
    }

    /// Since the fault was last set.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    pub fn bytes_written(&self) -> u64 {
        self.0.lock().bytes_written
    }

    /// The disk as a new process finds it after this one was killed.
    pub fn after_kill(&self) -> Self {
        Self(Arc::new(Mutex::new(Inner {
            fault: None,
            operations: 0,
            read_fault: None,
            ..self.0.lock().clone()
        })))
    }

    /// The disk after a power cut. Of what was not synced, seed 0 keeps nothing and others a random part.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let (mut rng, old) = (StdRng::seed_from_u64(seed), self.0.lock().clone());
        let mut survives = || seed != 0 && rng.random_bool(0.6);
        let mut names = old.durable_names;
        old.unsynced_names.iter().filter(|_| survives()).for_each(|renaming| renaming.apply(&mut names));
        for name in names.clone().keys().filter(|name| name.contains('/')) {
            if !names.contains_key(parent(name)) {
                names.remove(name);
            }
        }
        let files = old.files.into_iter().map(|Contents { mut durable, unsynced, .. }| {
            for edit in unsynced {
                let pieces = match edit {
                    Edit::Write(offset, data) => {
                        let (first, rest) = data.split_at(data.len().min(SECTOR - offset % SECTOR));
                        let rest = (offset + first.len()..).step_by(SECTOR).zip(rest.chunks(SECTOR));
                        [(offset, first)]
                            .into_iter()
                            .chain(rest)
                            .map(|(offset, data)| Edit::Write(offset, data.into()))
                            .collect()
                    }
                    truncate => vec![truncate],
                };
                pieces.iter().filter(|_| survives()).for_each(|piece| piece.apply(&mut durable));
            }
            Contents { cached: durable.clone(), durable, unsynced: Vec::new() }
        });
        Self(Arc::new(Mutex::new(Inner {
            durable_names: names.clone(),
            names,
            files: files.collect(),
            ..Inner::default()
        })))
    }

    /// Every file with its size.
    pub fn files(&self) -> Vec<(String, usize)> {
        let inner = self.0.lock();
        inner
            .names
            .iter()
            .filter_map(|(name, file)| Some((name.clone(), inner.files[(*file)?].cached.len())))
            .collect()
    }

    /// Every file with its bytes. No fault applies.
    pub fn image(&self) -> BTreeMap<String, Vec<u8>> {
        let inner = self.0.lock();
        let files = inner.names.iter().filter_map(|(name, file)| Some((name, (*file)?)));
        files.map(|(name, file)| (name.clone(), inner.files[file].cached.clone())).collect()
    }

    /// Changes a file behind the store's back.
    pub fn spoil(&self, path: &str, spoil: impl FnOnce(&mut Vec<u8>)) {
        let mut inner = self.0.lock();
        let file = inner.file(path).unwrap();
        let mut bytes = inner.files[file].cached.clone();
        spoil(&mut bytes);
        inner.files[file] = Contents { cached: bytes.clone(), durable: bytes, unsynced: Vec::new() };
    }
}

impl Disk for SimulatedDisk {
    fn lock(&self) -> Result<Lock, OpenError> {
        Ok(Lock::default())
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let mut inner = self.0.lock();
        inner.read_step(dir)?;
        if !dir.is_empty() && !inner.names.contains_key(dir) {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(inner
            .names
            .keys()
            .filter(|name| parent(name) == dir)
            .map(|name| name.rsplit('/').next().unwrap().into())
            .collect())
    }

    fn create_dir(&self, dir: &str) -> io::Result<()> {
        let mut inner = self.0.lock();
        if !inner.names.contains_key(dir) {
            inner.step(true)?;
            inner.rename(None, Some((dir, None)));
        }
        Ok(())
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        let inner = &mut *self.0.lock();
        inner.step(false)?;
        // Names are kept by path, so an earlier directory of this name must go before this one's entries count.
        if let Some(last) =
            inner.unsynced_names.iter().rposition(|renaming| renaming.from.as_deref() == Some(dir))
        {
            let earlier = inner
                .unsynced_names
                .extract_if(..=last, |renaming| renaming.path() == dir || parent(renaming.path()) == dir);
            earlier.for_each(|renaming| renaming.apply(&mut inner.durable_names));
        }
        let synced = inner.unsynced_names.extract_if(.., |renaming| parent(renaming.path()) == dir);
        synced.for_each(|renaming| renaming.apply(&mut inner.durable_names));
        Ok(())
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn File>> {
        let mut inner = self.0.lock();
        inner.step(true)?;
        let file = inner.file(path).unwrap_or(inner.files.len());
        if file == inner.files.len() {
            inner.files.push(Contents::default());
            inner.rename(None, Some((path, Some(file))));
        }
        inner.edit(file, Edit::Truncate(0));
        Ok(Box::new(SimulatedFile { disk: self.clone(), path: path.into(), file }))
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn File>> {
        let mut inner = self.0.lock();
        inner.read_step(path)?;
        Ok(Box::new(SimulatedFile { disk: self.clone(), path: path.into(), file: inner.file(path)? }))
    }

    fn open_for_writing(&self, path: &str) -> io::Result<Box<dyn File>> {
        self.open(path)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut inner = self.0.lock();
        inner.step(false)?;
        let file = inner.file(from)?;
        inner.rename(Some(from), Some((to, Some(file))));
        Ok(())
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let mut inner = self.0.lock();
        inner.step(false)?;
        inner.rename(Some(path), None);
        Ok(())
    }

    /// sled cannot run on this disk. So a pack is a plain file of its pieces, which recovery finds by searching.
    fn create_pack(&self, dir: &str) -> io::Result<Box<dyn PackWriter>> {
        self.create_dir(dir)?;
        Ok(Box::new(SimulatedPack {
            disk: self.clone(),
            dir: dir.into(),
            file: self.create(&format!("{dir}/db"))?,
        }))
    }

    fn open_pack(&self, _dir: &str, _seal: u32) -> io::Result<Box<dyn PackReader>> {
        Err(ErrorKind::Unsupported.into())
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    path: String,
    file: usize,
}

impl File for SimulatedFile {
    fn size(&self) -> io::Result<u64> {
        let mut inner = self.disk.0.lock();
        inner.read_step(&self.path)?;
        Ok(inner.files[self.file].cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut inner = self.disk.0.lock();
        inner.read_step(&self.path)?;
        let bytes = inner.files[self.file].cached.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut inner = self.disk.0.lock();
        let stepped = inner.step(true);
        let written = match inner.fault {
            _ if stepped.is_ok() => bytes,
            Some(Fault::Crash(at)) if inner.operations > at => &[],
            _ => &bytes[..bytes.len() / 2],
        };
        if !written.is_empty() {
            inner.bytes_written += written.len() as u64;
            inner.edit(self.file, Edit::Write(offset as usize, written.into()));
        }
        stepped
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let mut inner = self.disk.0.lock();
        inner.step(false).map(|()| inner.edit(self.file, Edit::Truncate(size as usize)))
    }

    fn sync(&self) -> io::Result<()> {
        let gate = self.disk.sync_gate();
        drop(gate.lock());
        let mut inner = self.disk.0.lock();
        let (stepped, is_crash) = (inner.step(false), matches!(inner.fault, Some(Fault::Crash(_))));
        let Contents { durable, unsynced, .. } = &mut inner.files[self.file];
        match stepped {
            Ok(()) => unsynced.drain(..).for_each(|edit| edit.apply(durable)),
            Err(_) if is_crash => {}
            // As in Linux, the pages of a failed fsync stay readable, and no later fsync writes them.
            Err(_) => unsynced.retain(|edit| matches!(edit, Edit::Truncate(_))),
        }
        stepped
    }
}

struct SimulatedPack {
    disk: SimulatedDisk,
    dir: String,
    file: Box<dyn File>,
}

impl PackWriter for SimulatedPack {
    fn put(&mut self, _key: u64, value: &[u8]) -> io::Result<()> {
        self.file.write_at(value, self.file.size()?)
    }

    fn seal(self: Box<Self>) -> io::Result<u32> {
        self.file.sync()?;
        self.disk.sync_dir(&self.dir).map(|()| 0)
    }
}
