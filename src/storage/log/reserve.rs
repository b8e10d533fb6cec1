//! A file that only takes up space, and gives it back when a full disk would keep a token from being revoked.

use std::io;

use crate::storage::Disk;
use crate::storage::disk::File;

const PATH: &str = "RESERVE";
const BYTES: u64 = 1 << 20;
/// Ordinary writes take what is left over, so little is given back at a time.
const STEP_BYTES: u64 = 8 << 10;

#[derive(Default)]
pub struct Reserve {
    file: Option<Box<dyn File>>,
    len: u64,
}

impl Reserve {
    /// Takes as much of its space as the disk has. It need not be durable, as each start fills it again.
    pub fn fill(&mut self, disk: &dyn Disk) -> io::Result<()> {
        if self.len >= BYTES {
            return Ok(());
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(disk.open_for_writing(PATH).or_else(|_| disk.create(PATH))?),
        };
        self.len = file.size()?;
        // A file system that compresses would store zeros in no space.
        let noise: Vec<u8> = rand::random_iter().take(STEP_BYTES as usize).collect();
        while self.len < BYTES {
            file.write_at(&noise, self.len)?;
            self.len += STEP_BYTES;
        }
        Ok(())
    }

    /// Gives some space back, and returns whether there was any.
    pub fn release(&mut self) -> bool {
        let Some(file) = self.file.as_ref().filter(|_| self.len > 0) else { return false };
        self.len = self.len.saturating_sub(STEP_BYTES);
        file.truncate(self.len).is_ok()
    }
}
