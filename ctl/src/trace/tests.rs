use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::layout::Named;
use super::{Hints, Request, Trace};

fn read(input: impl Read) -> Result<Vec<Request>, String> {
    read_with(input, &Hints::default())
}

fn read_with(input: impl Read, hints: &Hints) -> Result<Vec<Request>, String> {
    Trace::new(input, hints, 64 << 20).and_then(Iterator::collect).map_err(|error| error.to_string())
}

fn request(key: impl AsRef<[u8]>, size: Option<usize>) -> Request {
    Request { key: key.as_ref().to_vec(), size, is_read: true }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Gives a few bytes at a time, as a pipe may.
struct Trickle<'a>(&'a [u8], u64);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Read::take(&mut self.0, self.1).read(buffer)
    }
}

/// The ways in which one text may be saved.
fn saved(text: &str) -> impl Strategy<Value = Vec<u8>> + use<> {
    let marked = format!("\u{feff}{text}");
    let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect();
    let encodings = vec![text.into(), marked.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
    (select(encodings), 0..4).prop_map(|(bytes, members)| match members {
        0 => bytes,
        1 => gzip(&bytes),
        2 => bytes.chunks(40).flat_map(|frame| zstd::encode_all(frame, 1).unwrap()).collect(),
        _ => [gzip(&bytes[..bytes.len() / 2]), gzip(&bytes[bytes.len() / 2..])].concat(),
    })
}

/// The lines of a table, with or without a header, and its requests.
fn table() -> impl Strategy<Value = (Vec<String>, Vec<Request>)> {
    let bare = "k[0-9:{}/é日😀]{1,12}".prop_map(|key| (key.clone(), key));
    let quoted = "q[a-z0-9 ,;\"\té]{1,12}".prop_map(|key| (format!("\"{}\"", key.replace('"', "\"\"")), key));
    let rows = vec((prop_oneof![bare, quoted], 0..1usize << 20), 1..100);
    (rows, select(&[",", " , ", "\t", ";"][..]), any::<bool>()).prop_map(|(rows, separator, has_header)| {
        let header = has_header.then(|| format!("Key{separator}\"value_size\""));
        let lines = rows.iter().map(|((field, _), size)| format!("{field}{separator}{size}"));
        (
            header.into_iter().chain(lines).collect(),
            rows.iter().map(|((_, key), size)| request(key, Some(*size))).collect(),
        )
    })
}

fn keys() -> impl Strategy<Value = (Vec<String>, Vec<Request>)> {
    vec("x[a-z ,;\"'\t#é日]{0,12}x", 0..100).prop_map(|mut lines| {
        lines.insert(0, "plain".into());
        (lines.clone(), lines.into_iter().map(|line| request(line, None)).collect())
    })
}

fn file_and_requests() -> impl Strategy<Value = (Vec<u8>, Vec<Request>)> {
    let ending = select(&["\n", "\r\n", "\r", "\n\n", "\r\n \r\n", "\n,,\n"][..]);
    (prop_oneof![table(), keys()], ending, any::<bool>()).prop_flat_map(|((lines, requests), ending, ends_with_one)| {
        (saved(&(lines.join(ending) + if ends_with_one { ending } else { "" })), Just(requests))
    })
}

fn file_and_bad_line() -> impl Strategy<Value = (Vec<u8>, usize)> {
    (vec("([a-z],1)?", 0..100), select(&["\n", "\r\n", "\r"][..])).prop_flat_map(|(lines, ending)| {
        let lines: Vec<&str> =
            ["a,1"].into_iter().chain(lines.iter().map(String::as_str)).chain(["a,b", "c,1"]).collect();
        (saved(&lines.join(ending)), Just(lines.len() - 1))
    })
}

proptest! {
    #![proptest_config(crate::seeded_cases())]

    #[test]
    fn every_way_of_saving_gives_the_same_requests((file, requests) in file_and_requests(), step in 1..40u64) {
        prop_assert_eq!(read(Trickle(&file, step)), Ok(requests));
    }

    #[test]
    fn an_error_names_its_line((file, line) in file_and_bad_line(), step in 1..40u64) {
        let error = read(Trickle(&file, step)).unwrap_err();
        prop_assert!(error.starts_with(&format!("line {line}: 'b'")), "{error}");
    }

    #[test]
    fn noise_gives_keys_or_one_printable_line(noise in vec(select(&b"a1,\"; \t\r\n\0\x1f\x8b\xff\xfe"[..]), 0..16)) {
        match read(&noise[..]) {
            Ok(requests) => prop_assert!(requests.iter().all(|request| !request.key.is_empty())),
            Err(error) => prop_assert!(error.starts_with("line ") && !error.contains(char::is_control), "{error}"),
        }
    }
}

#[test]
fn keys_in_a_legacy_code_page_keep_their_bytes() {
    assert_eq!(read(&b"caf\xe9\ncaf\xe8"[..]), Ok(vec![request(b"caf\xe9", None), request(b"caf\xe8", None)]));
}

#[test]
fn columns_are_found_by_name_or_by_hint() {
    let write = Request { is_read: false, ..request("b", Some(7)) };
    let file = "Export of Monday\n\ntime,op,size,cache key\n1,GET,5,a\n2,set,7,b\ntime,op,size,cache key\n3,get,,a";
    assert_eq!(read(file.as_bytes()), Ok(vec![request("a", Some(5)), write, request("a", None)]));
    assert_eq!(read(&b"key\na\n\"b\""[..]), Ok(vec![request("a", None), request("b", None)]));
    assert_eq!(read(&b"Schl\xfcssel;Gr\xf6\xdfe\na;1"[..]), Ok(vec![request("a", Some(1))]));
    let hints = Hints { key_column: Some("2".into()), size_column: Some("3".into()), layout: None };
    assert_eq!(
        read_with(&b"1 17 100\n2 18 200"[..], &hints),
        Ok(vec![request("17", Some(100)), request("18", Some(200))])
    );
    let hints = Hints { layout: Some(Named::Keys), ..Hints::default() };
    assert_eq!(read_with(&b"key,size\na,1"[..], &hints), Ok(vec![request("key,size", None), request("a,1", None)]));
}

#[test]
fn monitor_output_gives_its_reads_and_the_sizes_of_its_writes() {
    let file = r#"OK
1700000000.000001 [0 [::1]:5000] "get" "a \"b\"\xff\n"
1700000000.000002 [0 127.0.0.1:5000] "PING"
1700000000.000003 [0 lua] "SETEX" "c" "60" "four"
1700000000.000004 [3 unix:/run/redis.sock] "MGET" "c" "d""#;
    let write = Request { is_read: false, ..request("c", Some(4)) };
    let expected = vec![request(b"a \"b\"\xff\n", None), write, request("db3:c", None), request("db3:d", None)];
    assert_eq!(read(file.as_bytes()), Ok(expected));
    assert!(read(&file.as_bytes()[..file.len() - 1]).unwrap_err().starts_with("line 5: "));
}

#[test]
fn what_may_have_been_meant_otherwise_is_read_with_a_warning() {
    for (file, keys, warning) in [
        ("\na,1.0\nb,2\nTotal", ["a", "b", "Total"], "line 2 has a size and line 4 has none"),
        ("sep=;\na;1E+01\nb;2\nTotal;12", ["a", "b", "Total"], "line 4 was read as a request"),
        ("a\nb\nc,2", ["a", "b", "c,2"], "line 3 was read as one key"),
    ] {
        let mut trace = Trace::new(file.as_bytes(), &Hints::default(), 100).unwrap();
        assert_eq!(trace.by_ref().map(|request| request.unwrap().key).collect::<Vec<_>>(), keys.map(str::as_bytes));
        assert!(trace.warning().unwrap().starts_with(warning));
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_cause() {
    let (gzipped, zstd) = (gzip(b"a\nb\n"), zstd::encode_all(&b"a\nb\n"[..], 1).unwrap());
    for (file, cause) in [
        (&b"a,1\nb,1.5"[..], "line 2: '1.5' is not a whole number"),
        (b"\n1,a,100\n2,b,200", "line 2: which of its 3 columns is the key?"),
        (b"a,b\nc,d", "--layout keys"),
        (b"1700000001,5\n1700000002,6\n1700000002,5", "--key-column"),
        (b"a,1\nb,2\nc,1,024", "line 3: 'c,1,024' has 3 fields"),
        (b",100", "has no key"),
        (b"a,1\nb,2\n\"a,1", "close the quote"),
        (b"a,99999999999", "over the limit of 64 MiB"),
        (b"a\0\n\0", "UTF-16 with a byte-order mark"),
        (b"\xfd7zXZ\0", "xz -dc"),
        (&gzipped[..gzipped.len() - 4], "cut short"),
        (&zstd[..zstd.len() - 2], "cut short"),
    ] {
        let error = read(file).unwrap_err();
        assert!(error.contains(cause), "{}: {error}", file.escape_ascii());
    }
}

#[test]
fn an_endless_line_is_refused() {
    assert!(read(io::repeat(b'a')).unwrap_err().starts_with("line 1: it is longer than 64 MiB"));
}
