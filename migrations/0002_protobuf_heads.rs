//! Format 2: heads are protobuf messages. `docs/formats.md` describes them.
//!
//! Only the manifest is rewritten, under a new name. Until `FORMAT` says 2, the old manifest stays in force, and it is
//! deleted after that. Log records and snapshots stay as they are, since each head shows which format it has.

use crate::storage::manifest::Manifest;
use crate::storage::{Disk, OpenError};

pub fn run(disk: &dyn Disk, manifest: &Manifest) -> Result<(), OpenError> {
    Ok(manifest.align_copies(disk)?)
}
