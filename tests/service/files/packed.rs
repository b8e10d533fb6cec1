//! Files that are compressed, or are no text at all.

use std::io::Cursor;

use super::*;

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

fn bzip2(text: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

fn xz(text: &[u8]) -> Vec<u8> {
    let mut encoder = lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

/// pzstd puts a skippable frame with its length before each frame.
fn pzstd(text: &[u8]) -> Vec<u8> {
    let frame = zstd::encode_all(text, 1).unwrap();
    [b"\x50\x2a\x4d\x18\x04\0\0\0", &(frame.len() as u32).to_le_bytes()[..], &frame].concat()
}

fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in members {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn compressed_text_is_read_whole_or_refused() {
    let (server, text) = (with_sketch(), b"a\nb\na\n");
    let mut files = vec![
        zip(&[("keys/a.txt", text), ("__MACOSX/keys/._a.txt", b"attributes")]),
        zip(&[("a.gz", &gzip(text))]),
    ];
    for pack in [gzip, bzip2, xz, pzstd] {
        files.extend([pack(text), [pack(&text[..3]), pack(&text[3..])].concat()]);
    }
    for file in files {
        assert_eq!(counted(&server, "", &file), "a=2 b=1", "{file:?}");
        server.fails("insert a", &file[..file.len() - 5], &["standard input", "nothing was counted"]);
    }
    assert_eq!(counted(&server, "", "BZh9\nPAR1\n"), "BZh9=1 PAR1=1");
}

#[test]
fn a_window_or_a_nesting_beyond_the_limit_is_refused() {
    let server = with_sketch();
    server.fails("insert a", gzip(&gzip(&gzip(&gzip(b"a\n")))), &["more than 3 times"]);
    // A frame that asks for a window of 1 GiB, and has one block of two bytes.
    server.fails("insert a", b"\x28\xb5\x2f\xfd\x00\xa0\x11\0\0a\n", &["too much memory"]);
}

#[test]
fn other_containers_are_named_with_a_way_to_pipe_them_in() {
    let server = with_sketch();
    let mut tar = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_gnu();
    header.set_size(2);
    tar.append_data(&mut header, "keys", &b"a\n"[..]).unwrap();
    let files = [
        (b"PAR1\x15\x04\x15\x10".to_vec(), ["Parquet", "duckdb"]),
        (
            zip(&[("[Content_Types].xml", b"<Types/>"), ("xl/workbook.xml", b"<workbook/>")]),
            ["XLSX", "in2csv"],
        ),
        (zip(&[("a.log", b"a\n"), ("b.log", b"b\n")]), [r#""a.log", "b.log""#, "unzip -p"]),
        (gzip(&tar.into_inner().unwrap()), ["tar archive", "tar -xOf"]),
        (b"\x04\x22\x4d\x18\x64\x40\xa7".to_vec(), ["lz4", "lz4 -dc"]),
    ];
    for (file, phrases) in files {
        server.fails("insert a", &file, &phrases);
        server.fails("insert a --column k", &file, &phrases);
    }
}

#[test]
fn the_hole_in_a_truncated_log_is_no_part_of_a_key() {
    let server = with_sketch();
    assert_noted(&server, "", "\0\0\0\0a\na\n", "a=2", "NUL bytes");
    assert_eq!(counted(&server, "--field k", "\0".repeat(5 << 20) + r#"{"k":"a"}"#), "a=1");
    assert_eq!(counted(&server, "--raw", "\0\0\0\0a\n"), r"\x00\x00\x00\x00a=1");
}
