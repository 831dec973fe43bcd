//! Turns bytes into commands, and sends them to a node in this process on a connection of their own.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::LazyLock;
use std::time::Duration;

/// What a byte below 224 stands for. A higher one is the length of a word that follows.
const WORDS: &str = "a b c d a b c d 0 1 2 3 0 1 2 -1 -2 5 10 100 1000 70000 0.5 1e308 inf -inf nan (1 [a (b - + * ? # \
    9223372036854775807 -9223372036854775808 18446744073709551615 4294967295 9007199254740993 NX XX GT LT CH INCR GET SET \
    EX PX EXAT PXAT KEEPTTL PERSIST IFEQ PIN TAG SLIDING ADAPTIVE HALFLIFE SATURATION ELEMENTS OFF ON FIELDS MEMBERS \
    INDEXES FNX FXX LEFT RIGHT BEFORE AFTER MIN MAX SUM COUNT RANK MAXLEN LIMIT WITHSCORES WITHSCORE WITHVALUES BYSCORE \
    BYLEX REV WEIGHTS AGGREGATE BY STORE ALPHA DESC MATCH TYPE NOVALUES REPLACE KEEP DB AND OR XOR NOT BIT BYTE u8 i64 \
    u63 #1 INCRBY OVERFLOW WRAP SAT FAIL LEN IDX MINMATCHLEN WITHMATCHLEN CAPACITY ERROR EXPANSION NONSCALING NOCREATE \
    ITEMS REFRESH QUIET BCAST PREFIX OPTIN NOLOOP REDIRECT YES AUTH SETNAME return(redis.call(unpack(ARGV))) \
    return(cjson.decode(ARGV[1])) return(cmsgpack.unpack(ARGV[1])) return{struct.unpack(ARGV[1],ARGV[2])} \
    return(string.gsub(ARGV[1],ARGV[2],ARGV[3])) return{string.format(unpack(ARGV))} \
    return(redis.call('KEY.IMPORT','b','REPLACE',redis.call('KEY.EXPORT','a'):gsub(ARGV[1],ARGV[2])..''))";
/// These wait by design, or change the node for every later input.
const LEFT_OUT: [&str; 2] = ["wait", "config|set"];

struct Target {
    port: u16,
    names: Vec<String>,
    words: Vec<&'static str>,
}

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let port = ringcache_testbed::redis_port();
    let listed = String::from_utf8(exchange(port, b"COMMAND LIST\r\n")).expect("names are text");
    let names = listed.lines().filter(|line| !line.starts_with(['*', '$']) && !LEFT_OUT.contains(line));
    Target { port, names: names.map(Into::into).collect(), words: WORDS.split_whitespace().collect() }
});

pub(crate) fn run(mut input: &[u8]) {
    let (target, mut request) = (&*TARGET, b"DEL a b c d\r\n".to_vec());
    while let [low, high, count, rest @ ..] = input {
        let name = &target.names[usize::from(u16::from_le_bytes([*low, *high])) % target.names.len()];
        let mut words: Vec<&[u8]> = name.split('|').map(str::as_bytes).collect();
        input = rest;
        for _ in 0..count % 10 {
            let Some(&code) = input.split_off_first() else { break };
            words.push(match code.checked_sub(224) {
                Some(len) => input.split_off(..input.len().min(len.into())).unwrap_or_default(),
                None => target.words[usize::from(code) % target.words.len()].as_bytes(),
            });
        }
        request.extend(format!("*{}\r\n", words.len()).bytes());
        words
            .iter()
            .for_each(|word| request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat()));
    }
    assert!(exchange(target.port, &request).starts_with(b":"), "the node did not answer");
}

/// The end of the input also ends any command that blocks.
fn exchange(port: u16, request: &[u8]) -> Vec<u8> {
    let (mut stream, mut replies) = (TcpStream::connect(("127.0.0.1", port)).expect("the node listens"), Vec::new());
    stream.set_read_timeout(Some(Duration::from_secs(30))).expect("the timeout is not zero");
    stream.write_all(request).and_then(|()| stream.shutdown(Shutdown::Write)).expect("the node reads");
    let read = stream.read_to_end(&mut replies).map_err(|error| error.kind());
    assert!(matches!(read, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)), "the node hangs: {read:?}");
    replies
}
