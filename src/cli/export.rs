//! `oftener export`

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::Args;
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;

use super::Globals;
use crate::progress;
use crate::progress::note;

/// Write a sketch to a file
#[derive(Args)]
#[command(after_help = "Example:\n  oftener export clicks clicks.sketch")]
pub struct Export {
    name: String,
    /// Replaced only once the export is whole; - for standard output
    file: PathBuf,
}

impl Export {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let (client, target) = (globals.connect().await?, Target::create(&self.file)?);
        let bytes =
            client.export(&self.name, progress::bytes(None).wrap_async_write(target.writer()?)).await?;
        target.keep()?;
        note(format!("exported {} ({})", self.name, ByteSize(bytes)));
        Ok(())
    }
}

/// Where a download goes. A file appears whole and synced, or not at all.
pub struct Target {
    path: PathBuf,
    /// Absent for a pipe or a device, which must not be renamed over.
    draft: Option<NamedTempFile>,
}

impl Target {
    pub fn create(path: &Path) -> Result<Self> {
        let path = if path == Path::new("-") { Path::new("/dev/stdout") } else { path };
        if path.starts_with("/dev") && !path.starts_with("/dev/shm")
            || path.metadata().is_ok_and(|found| !found.is_file())
        {
            return Ok(Self { path: path.into(), draft: None });
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let draft = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(path.parent().unwrap_or(&path));
        Ok(Self { draft: Some(draft.with_context(|| format!("cannot write {}", path.display()))?), path })
    }

    /// Like [`Target::create`], for what is made from these files.
    pub fn create_apart_from(path: &Path, inputs: &[PathBuf]) -> Result<Self> {
        let is_it = |input: &PathBuf| {
            input.canonicalize().is_ok_and(|input| path.canonicalize().is_ok_and(|path| path == input))
        };
        anyhow::ensure!(
            !inputs.iter().any(is_it),
            "{} is the file of keys, which it would replace",
            path.display()
        );
        Self::create(path)
    }

    pub async fn fill(self, bytes: &[u8]) -> Result<()> {
        let mut writer = self.writer()?;
        writer.write_all(bytes).await?;
        writer.flush().await?;
        self.keep()
    }

    pub fn writer(&self) -> Result<tokio::fs::File> {
        let file = self
            .draft
            .as_ref()
            .map_or_else(|| std::fs::File::options().append(true).open(&self.path), NamedTempFile::reopen);
        Ok(file.with_context(|| format!("cannot write {}", self.path.display()))?.into())
    }

    /// What has been written, if it can be read back.
    pub fn reader(&self) -> Result<Option<std::fs::File>> {
        Ok(self.draft.as_ref().map(NamedTempFile::reopen).transpose()?)
    }

    pub fn keep(self) -> Result<()> {
        let Some(draft) = self.draft else { return Ok(()) };
        draft.as_file().sync_all()?;
        draft.persist(&self.path).with_context(|| format!("cannot write {}", self.path.display()))?;
        Ok(std::fs::File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()?)
    }
}
