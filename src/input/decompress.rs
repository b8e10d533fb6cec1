//! Recognises a file by its first bytes: compressed text is unpacked, and other containers are refused by name.

use std::io::{self, BufReader, Cursor, Read};

use bstr::ByteSlice;

use crate::text::quote;

pub type Reader<'a> = Box<dyn Read + 'a>;

/// A file's header says how large a window its decoder needs. 128 MiB covers every usual level of zstd and xz.
const MAX_WINDOW_LOG: u32 = 27;
/// Layers of compression are limited, since an archive can be made to contain itself.
const MAX_LAYERS: usize = 3;
const TAR_MARK: std::ops::Range<usize> = 257..262;

const WORKBOOK: &str = "save it as CSV, or pipe it in: in2csv FILE";
/// For each format that is refused: its magic bytes, its name, and how to convert it to text.
const REFUSED: [(&[u8], &str, &str); 11] = [
    (b"PAR1\x15", "a Parquet file", "pipe it in: duckdb -csv -c \"from 'FILE'\""),
    (b"ARROW1\0", "an Arrow file", "write it as CSV, and pipe that in"),
    (b"Obj\x01", "an Avro file", "pipe it in: avro-tools tojson FILE"),
    (b"SQLite format 3\0", "an SQLite database", "pipe it in: sqlite3 -csv -header FILE 'select ...'"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1", "an Office file such as XLS", WORKBOOK),
    (b"7z\xbc\xaf\x27\x1c", "a 7z archive", "pipe it in: 7z x -so FILE"),
    (b"Rar!\x1a\x07", "a RAR archive", "pipe it in: unrar p -inul FILE"),
    (b"\x04\x22\x4d\x18", "compressed with lz4", "pipe it in: lz4 -dc FILE"),
    (b"LZIP\x01", "compressed with lzip", "pipe it in: lzip -dc FILE"),
    (b"\x1f\x9d\x90", "compressed with compress", "pipe it in: gzip -dc FILE"),
    (b"\xff\x06\0\0sNaPpY", "compressed with snappy", "pipe it in: snzip -dc FILE"),
];

/// The first `len` bytes, and a reader that still has them. It stops at the end of a line, so as not to hold up a slow pipe.
pub fn peek(mut reader: Reader<'_>, len: usize) -> io::Result<(Vec<u8>, Reader<'_>)> {
    let mut start = Vec::new();
    while start.len() < len
        && start.last() != Some(&b'\n')
        && reader.by_ref().take(1).read_to_end(&mut start)? > 0
    {}
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}

/// Gives `read` what is inside the file. That cannot be returned instead, since a member of a zip borrows its archive.
pub fn unpack(file: Reader<'_>, read: &dyn Fn(Reader<'_>) -> io::Result<()>) -> io::Result<()> {
    unpack_layer(file, 0, read)
}

fn unpack_layer(
    file: Reader<'_>,
    layer: usize,
    read: &dyn Fn(Reader<'_>) -> io::Result<()>,
) -> io::Result<()> {
    if layer > MAX_LAYERS {
        return Err(io::Error::other(format!("it is compressed more than {MAX_LAYERS} times over")));
    }
    let (start, file) = peek(file, TAR_MARK.end)?;
    let mut archive;
    let inner: Reader<'_> = match &start[..] {
        [0x1f, 0x8b, 0x08, ..] => Box::new(flate2::read::MultiGzDecoder::new(file)),
        // zstd has two magic numbers here, since pzstd begins its files with a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::new(file)?;
            decoder.window_log_max(MAX_WINDOW_LOG)?;
            Box::new(decoder)
        }
        // A line of text could begin with `BZh9`, so bzip2's magic bytes for a block or for the end must follow.
        [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
            if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8P") =>
        {
            Box::new(bzip2::read::MultiBzDecoder::new(file))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            let limit_in_kib = (1 << (MAX_WINDOW_LOG - 10)) + 1024;
            Box::new(lzma_rust2::XzReader::new_mem_limit(BufReader::new(file), true, limit_in_kib))
        }
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => {
            archive = open_zip(file)?;
            let member = only_member(&archive)?;
            Box::new(archive.by_index(member)?)
        }
        _ if start.get(TAR_MARK) == Some(b"ustar") && start.contains(&0) => {
            return Err(refusal("a tar archive", "pipe it in: tar -xOf FILE"));
        }
        _ => {
            return match REFUSED.iter().find(|(mark, ..)| start.starts_with(mark)) {
                Some((_, name, advice)) => Err(refusal(name, advice)),
                None => read(file),
            };
        }
    };
    unpack_layer(inner, layer + 1, read)
}

fn refusal(name: &str, advice: &str) -> io::Error {
    io::Error::other(format!("it is {name}; {advice} | oftener ..."))
}

type Zip = zip::ZipArchive<BufReader<std::fs::File>>;

/// A zip's directory is at its end, and the input may be a pipe, so it is first copied to a temporary file.
fn open_zip(mut file: Reader<'_>) -> io::Result<Zip> {
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut file, &mut copy)?;
    Ok(Zip::new(BufReader::new(copy))?)
}

fn only_member(archive: &Zip) -> io::Result<usize> {
    if archive.file_names_raw().any(|name| name == b"[Content_Types].xml" || name == b"mimetype") {
        return Err(refusal("an office file such as XLSX or ODS", WORKBOOK));
    }
    // macOS adds each file's attributes as another member.
    let is_data = |name: &[u8]| {
        !name.ends_with(b"/") && !name.contains_str("__MACOSX/") && !name.ends_with(b".DS_Store")
    };
    let members = archive.file_names_raw().enumerate().filter(|(_, name)| is_data(name));
    match &Vec::from_iter(members.take(10))[..] {
        [] => Err(io::Error::other("it is a zip archive with no file in it")),
        [(index, _)] => Ok(*index),
        several => {
            let names = Vec::from_iter(several.iter().map(|(_, name)| quote(name))).join(", ");
            Err(refusal(
                &format!("a zip archive of several files, such as {names}"),
                "pipe in one: unzip -p FILE NAME",
            ))
        }
    }
}
