use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::{Request, Trace};

fn read(input: impl Read) -> Result<Vec<Request>, String> {
    Trace::new(input).and_then(Iterator::collect).map_err(|error| error.to_string())
}

fn request(key: impl AsRef<[u8]>, size: Option<usize>) -> Request {
    Request { key: key.as_ref().to_vec(), size }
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
    (select(encodings), 0..3).prop_map(|(bytes, members)| match members {
        0 => bytes,
        1 => gzip(&bytes),
        _ => [gzip(&bytes[..bytes.len() / 2]), gzip(&bytes[bytes.len() / 2..])].concat(),
    })
}

fn line_and_request() -> impl Strategy<Value = (String, Request)> {
    let bare = "[a-z0-9:{}/é日😀]{1,12}".prop_map(|key| (key.clone(), key));
    let quoted = "[a-z0-9 ,;\"\té]{1,12}".prop_map(|key| (format!("\"{}\"", key.replace('"', "\"\"")), key));
    (prop_oneof![bare, quoted], proptest::option::of(0..1usize << 20), " ?").prop_map(|((field, key), size, pad)| {
        let size_field = size.map(|size| format!(",{pad}{size}")).unwrap_or_default();
        (format!("{pad}{field}{pad}{size_field}"), request(key, size))
    })
}

fn file_and_requests() -> impl Strategy<Value = (Vec<u8>, Vec<Request>)> {
    let ending = select(&["\n", "\r\n", "\r", "\n\n", "\r\n \r\n", ",\n,,\n"][..]);
    (vec(line_and_request(), 0..20), ending, any::<bool>()).prop_flat_map(|(lines, ending, ends_with_one)| {
        let (lines, requests): (Vec<String>, Vec<Request>) = lines.into_iter().unzip();
        (saved(&(lines.join(ending) + if ends_with_one { ending } else { "" })), Just(requests))
    })
}

fn file_and_bad_line() -> impl Strategy<Value = (Vec<u8>, usize)> {
    (vec("[a-z]{0,3}", 0..20), select(&["\n", "\r\n", "\r"][..])).prop_flat_map(|(lines, ending)| {
        let text: String = lines.iter().flat_map(|line| [line, ending]).chain(["a,b", ending, "c"]).collect();
        (saved(&text), Just(lines.len() + 1))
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
    assert_eq!(read(&b"caf\xe9\ncaf\xe8,5"[..]), Ok(vec![request(b"caf\xe9", None), request(b"caf\xe8", Some(5))]));
}

#[test]
fn lines_of_both_forms_are_read_with_a_warning() {
    let mut trace = Trace::new(&b"\na,1.0\nb,2\nTotal"[..]).unwrap();
    assert_eq!(trace.next().unwrap().unwrap(), request("a", Some(1)));
    assert_eq!((trace.next().unwrap().unwrap(), trace.warning()), (request("b", Some(2)), None));
    assert_eq!(trace.next().unwrap().unwrap(), request("Total", None));
    assert!(trace.warning().unwrap().starts_with("line 2 has a size and line 4 has none"));
}

#[test]
fn what_is_ambiguous_is_refused_with_its_cause() {
    let whole = gzip(b"a\nb\n");
    for (file, cause) in [
        (&b"key,size\na,1"[..], "line 1: 'size' is not a whole number"),
        (b"a,1\nb,1.5", "line 2: '1.5' is not a whole number"),
        (b"a,1,024", "more than two fields"),
        (b"a;100", "may be a key and a size"),
        (b"a\t100", "may be a key and a size"),
        (b",100", "has no key"),
        (b"\"a,1", "close the quote"),
        (b"a,99999999999", "over the limit of 64 MiB"),
        (b"a\0\n\0", "UTF-16 with a byte-order mark"),
        (b"\x28\xb5\x2f\xfd", "zstd -dc"),
        (&whole[..whole.len() - 4], "cut short"),
    ] {
        let error = read(file).unwrap_err();
        assert!(error.contains(cause), "{}: {error}", file.escape_ascii());
    }
}

#[test]
fn an_endless_line_is_refused() {
    assert!(read(io::repeat(b'a')).unwrap_err().starts_with("line 1: it is longer than 16 KiB"));
}
