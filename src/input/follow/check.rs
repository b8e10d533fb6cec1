//! What cannot be followed.

use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::position::SAMPLE_BYTES;
use crate::input::decompress::unpack;
use crate::input::{Format, open_file};

/// Refuses a file that cannot grow a line at a time. One that does not exist yet passes.
pub fn check_followable(path: &Path, format: &Format) -> Result<()> {
    let check = || {
        ensure!(path != Path::new("-"), "a pipe cannot be read again after a restart; leave out --follow");
        ensure!(format.skip_footer.is_none(), "a file that grows has no last row; leave out --skip-footer");
        let mut start = Vec::new();
        if path.try_exists()? {
            ensure!(path.is_file(), "it is not an ordinary file");
            open_file(path)?.0.take(SAMPLE_BYTES).read_to_end(&mut start)?;
        }
        let is_plain = |mut text: Box<dyn Read + '_>| {
            let mut unpacked = Vec::new();
            text.read_to_end(&mut unpacked)?;
            if unpacked == start { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
        };
        ensure!(
            format.raw || unpack(Box::new(&start[..]), &is_plain).is_ok(),
            "it is compressed, or not text; leave out --follow"
        );
        let encoding =
            encoding_rs::Encoding::for_bom(&start).map(|(encoding, _)| encoding).or(format.encoding);
        ensure!(
            format.raw || encoding.is_none_or(|encoding| encoding.is_ascii_compatible()),
            "it is in UTF-16 or the like; convert it to UTF-8"
        );
        Ok(())
    };
    check().with_context(|| format!("cannot follow {}", path.display()))
}
