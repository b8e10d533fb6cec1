//! The object store. Its calls block, and so are for threads that may.

use std::collections::HashSet;
use std::io::{self, Read};
use std::time::{Duration, SystemTime};

use async_nats::jetstream::object_store::{GetErrorKind, InfoErrorKind, Object, ObjectMetadata, ObjectStore};
use async_nats::jetstream::stream::{self, Config};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use tokio::io::AsyncReadExt;
use tokio::runtime::Handle;
use tokio::time::timeout;
use tokio_util::io::StreamReader;

use super::barrier::last_position;
use super::create::Share;
use super::{Nats, TIMEOUT, timed_out, with_timeout};

/// The largest block of messages that NATS keeps in one file.
const BLOCK_BYTES: usize = 8 << 20;

pub struct Files {
    nats: Nats,
    store: ObjectStore,
    stream: stream::Stream,
    bucket: String,
    runtime: Handle,
}

/// Only a read to the end has checked the file's digest.
pub struct Download(Object, Handle);

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.block_on(async { timeout(TIMEOUT, self.0.read(buffer)).await.map_err(|_| timed_out())? })
    }
}

impl Nats {
    /// Created if missing.
    pub async fn files(&self) -> io::Result<Files> {
        let bucket = format!("{}-files", self.name);
        let subjects = ["C", "M"].map(|part| format!("$O.{bucket}.{part}.>")).into();
        let config = Config { name: self.files_stream(), subjects, allow_rollup: true, ..Config::default() };
        let stream = self.get_or_create(config, Share::Half).await?;
        let store = with_timeout(self.jetstream.get_object_store(&bucket)).await?;
        Ok(Files { nats: self.clone(), store, stream, bucket, runtime: Handle::current() })
    }
}

impl Files {
    pub(super) async fn info(&self) -> io::Result<stream::Info> {
        with_timeout(self.stream.get_info()).await
    }

    /// Fails unless the object store has a leader, which it needs in order to take a file.
    pub async fn ping_leader(&self) -> io::Result<()> {
        last_position(&self.stream, &format!("$O.{}.M.>", self.bucket)).await.map(drop)
    }

    /// Returns its name, which begins with `prefix` and is new.
    pub fn put(&self, prefix: &str, chunks: impl Iterator<Item = Bytes>) -> io::Result<String> {
        let name = format!("{prefix}-{:032x}", rand::random::<u128>());
        let chunk_size = self.nats.payload_bytes();
        // The store makes a message of each read, and waits for each.
        let mut chunks = chunks.peekable();
        let gathered = std::iter::from_fn(move || {
            let mut gathered = Vec::from(chunks.next()?);
            while let Some(chunk) = chunks.next_if(|chunk| gathered.len() + chunk.len() <= chunk_size) {
                gathered.extend_from_slice(&chunk);
            }
            Some(io::Result::Ok(Bytes::from(gathered)))
        });
        let metadata =
            ObjectMetadata { name: name.clone(), chunk_size: Some(chunk_size), ..Default::default() };
        let mut source = StreamReader::new(futures_util::stream::iter(gathered));
        self.runtime
            .block_on(self.store.put(metadata, &mut source))
            .map_err(|error| self.nats.storing_failed(error))?;
        Ok(name)
    }

    pub fn get(&self, name: &str) -> io::Result<Download> {
        let object = self.runtime.block_on(self.store.get(name)).map_err(|error| match error.kind() {
            GetErrorKind::NotFound => io::Error::new(io::ErrorKind::NotFound, error),
            _ => io::Error::other(error),
        })?;
        Ok(Download(object, self.runtime.clone()))
    }

    /// Does nothing if it is gone already.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        self.remove_after(name, async |_, _| Ok(()))
    }

    /// Like [`Files::remove`], and leaves none of the file's bytes on NATS's disks. NATS deletes a block once all its
    /// messages are gone, so only the parts at either end, which share their blocks with other files, are overwritten.
    pub fn shred(&self, name: &str) -> io::Result<()> {
        self.remove_after(name, async |subject, parts| {
            let (at_each_end, mut next) = (BLOCK_BYTES.div_ceil(self.nats.payload_bytes()), 1);
            for part in 0..parts {
                let found = self.stream.get_first_raw_message_by_subject(subject, next);
                // An earlier attempt may have erased some parts already.
                let Ok(message) = timeout(TIMEOUT, found).await.map_err(|_| timed_out())? else { break };
                if part < at_each_end || parts - part <= at_each_end {
                    with_timeout(self.stream.delete_message(message.sequence)).await?;
                }
                next = message.sequence + 1;
            }
            Ok(())
        })
    }

    /// `prepare` is given the subject of the file's parts, and their number.
    fn remove_after(
        &self,
        name: &str,
        prepare: impl AsyncFn(&str, usize) -> io::Result<()>,
    ) -> io::Result<()> {
        // The store's own way adds a note of the removal, which needs room and is kept for ever.
        let removing = async {
            let asking = async {
                match self.store.info(name).await {
                    Err(error) if error.kind() == InfoErrorKind::NotFound => Ok(None),
                    found => found.map(Some),
                }
            };
            let Some(file) = with_timeout(asking).await? else { return Ok(()) };
            prepare(&format!("$O.{}.C.{}", self.bucket, file.nuid), file.chunks).await?;
            for subject in [format!("M.{}", URL_SAFE.encode(name)), format!("C.{}", file.nuid)] {
                with_timeout(self.stream.purge().filter(format!("$O.{}.{subject}", self.bucket))).await?;
            }
            Ok(())
        };
        self.runtime.block_on(removing)
    }

    /// Removes what servers left when they were killed: files that nothing needs, and parts of files. Both must be
    /// older than `age`.
    pub fn tidy(&self, age: Duration, needed: &HashSet<String>) -> io::Result<()> {
        let is_old = |time: SystemTime| time.elapsed().is_ok_and(|elapsed| elapsed > age);
        let listing = async {
            let parts =
                with_timeout(self.stream.info_with_subjects(format!("$O.{}.C.>", self.bucket))).await?;
            let parts: Vec<_> = with_timeout(parts.try_collect()).await?;
            let (mut listed, mut files) = (with_timeout(self.store.list()).await?, Vec::new());
            while let Some(file) = with_timeout(async { listed.next().await.transpose() }).await? {
                files.push(file);
            }
            io::Result::Ok((parts, files))
        };
        let (parts, files) = self.runtime.block_on(listing)?;
        for file in &files {
            if !needed.contains(&file.name) && file.modified.is_some_and(|time| is_old(time.into())) {
                self.shred(&file.name)?;
            }
        }
        // A listing that lacks a needed file would condemn its parts.
        if files.iter().filter(|file| needed.contains(&file.name)).count() < needed.len() {
            return Ok(());
        }
        let whole: HashSet<_> =
            files.iter().map(|file| format!("$O.{}.C.{}", self.bucket, file.nuid)).collect();
        for (subject, _) in parts.into_iter().filter(|(subject, _)| !whole.contains(subject)) {
            let last =
                self.runtime.block_on(with_timeout(self.stream.get_last_raw_message_by_subject(&subject)))?;
            if is_old(last.time.into()) {
                self.runtime.block_on(with_timeout(self.stream.purge().filter(subject)))?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::process::{Child, Command, Stdio};

    use super::*;
    use crate::nats::Options;

    struct Running(Child);

    impl Drop for Running {
        fn drop(&mut self) {
            let _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }

    #[test]
    #[ignore = "it needs nats-server"]
    fn tidying_removes_only_what_is_old_and_not_needed() {
        let (home, runtime) = (tempfile::TempDir::new().unwrap(), tokio::runtime::Runtime::new().unwrap());
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut command = Command::new("nats-server");
        command.args(["-js", "-a", "127.0.0.1", "-p", &port.to_string(), "-sd"]).arg(home.path());
        let _server = Running(command.stderr(Stdio::null()).spawn().unwrap());
        let servers = vec![format!("127.0.0.1:{port}").parse().unwrap()];
        let options = Options {
            servers,
            name: "t".into(),
            replicas: 1,
            credentials: None,
            authority: None,
            identity: None,
        };
        let open = |_| {
            std::thread::sleep(Duration::from_millis(50));
            runtime.block_on(async { Nats::connect(&options).await?.files().await }).ok()
        };
        let files = (0..1000).find_map(open).unwrap();
        let _inside = runtime.enter();

        let put = || files.put("f", [Bytes::from("text")].into_iter()).unwrap();
        let (needed, needless) = (put(), put());
        let part = files.nats.publish("$O.t-files.C.orphan".into(), Default::default());
        runtime.block_on(part).unwrap();
        let tidy = |age, needed: &[&str]| {
            files.tidy(age, &needed.iter().map(|&name| name.into()).collect()).unwrap();
            runtime.block_on(files.stream.get_info()).unwrap().state.messages
        };
        // A file is one part and one note.
        assert_eq!(tidy(Duration::from_secs(3600), &[&needed]), 5);
        assert_eq!(tidy(Duration::ZERO, &[&needed, "not listed"]), 3);
        assert_eq!(tidy(Duration::ZERO, &[&needed]), 2);
        assert_eq!(io::read_to_string(files.get(&needed).unwrap()).unwrap(), "text");
        assert_eq!(files.get(&needless).err().unwrap().kind(), io::ErrorKind::NotFound);
    }
}
