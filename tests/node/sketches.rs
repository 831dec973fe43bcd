use crate::support::{Cluster, Node, Redis, Resp};

fn shown(reply: &Resp) -> String {
    match reply {
        Resp::Text(text) | Resp::Error(text) => text.clone(),
        Resp::Integer(integer) => integer.to_string(),
        Resp::Array(items) => format!("[{}]", items.iter().map(shown).collect::<Vec<_>>().join(", ")),
        Resp::Null | Resp::Closed => format!("{reply:?}"),
    }
}

/// Runs lines of the form `command -> reply`.
async fn play(redis: &mut Redis, script: &str) {
    for line in script.trim().lines() {
        let (command, expected) = line.trim().split_once(" -> ").unwrap();
        assert_eq!(shown(&redis.run(command).await), expected, "{command}");
    }
}

async fn play_alone(flags: &[&str], script: &str) {
    let node = Node::alone(flags).await;
    play(&mut node.plain().await, script).await;
}

#[tokio::test]
async fn strings_change_in_part_and_keep_their_deadline() {
    let script = "
        APPEND a ohmy -> 4
        EXPIREAT a 99999999999 -> 1
        APPEND a test -> 8
        SETRANGE a 6 x -> 8
        SETBIT a 2 0 -> 1
        GETRANGE a 0 -5 -> Ohmy
        SETRANGE b 2 newtext -> 9
        BITPOS b 1 -> 17
        BITFIELD b SET u16 0 28025 OVERFLOW FAIL INCRBY i8 #1 100 GET u8 8 -> [0, Null, 121]
        LCS a b -> mytext
        LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN -> [matches, [[[4, 7], [5, 8], 4]], len, 6]
        BITOP XOR c a a -> 8
        BITCOUNT c -> 0
        BITOP NOT c missing -> 0
        EXISTS c -> 0
        EXPIRETIME a -> 99999999999";
    play_alone(&[], script).await;
}

#[tokio::test]
async fn a_hyperloglog_is_a_string_that_may_be_damaged() {
    let script = "
        PFADD a x y z -> 1
        PFADD a x -> 0
        PFADD b z w -> 1
        EXPIREAT b 99999999999 -> 1
        PFCOUNT a b missing -> 4
        PFMERGE b a -> OK
        PFCOUNT b -> 4
        EXPIRETIME b -> 99999999999
        GETRANGE b 0 3 -> HYLL
        APPEND a ! -> 27
        PFCOUNT a -> INVALIDOBJ Corrupted HLL object detected
        PFADD a v -> INVALIDOBJ Corrupted HLL object detected
        PFMERGE b a -> INVALIDOBJ Corrupted HLL object detected
        SETRANGE a 0 h -> 27
        PFCOUNT a -> WRONGTYPE Key is not a valid HyperLogLog string value.";
    play_alone(&[], script).await;
}

#[tokio::test]
async fn bloom_filters_answer_as_redisbloom_does() {
    let script = "
        BF.RESERVE f 0.001 2 EXPANSION 3 -> OK
        BF.RESERVE f 0.001 2 -> ERR item exists
        BF.MADD f a b a c -> [1, 1, 0, 1]
        BF.MEXISTS f a c d -> [1, 1, 0]
        BF.INFO f -> [Capacity, 8, Size, 78, Number of filters, 2, Number of items inserted, 3, Expansion rate, 3]
        BF.INFO f items -> [3]
        BF.INFO f weight -> Invalid information value
        BF.INSERT g NOCREATE ITEMS a -> ERR not found
        BF.INSERT g CAPACITY 2 NONSCALING ITEMS a b c a -> [1, 1, ERR non scaling filter is full]
        BF.ADD g c -> ERR non scaling filter is full
        BF.ADD g a -> 0
        BF.INFO g EXPANSION -> [Null]
        BF.CARD h -> 0
        BF.ADD h a -> 1
        BF.INFO h CAPACITY -> [100]
        TYPE h -> MBbloom--
        STRLEN h -> WRONGTYPE Operation against a key holding the wrong kind of value
        SET s text -> OK
        BF.ADD s a -> WRONGTYPE Operation against a key holding the wrong kind of value
        BF.EXISTS s a -> 0
        BF.RESERVE x nan 1 -> ERR bad error rate
        BF.RESERVE x 1 1 -> ERR error rate must be in the range (0.000000, 1.000000)
        BF.RESERVE x 0.1 0 -> ERR capacity must be in the range [1, 1073741824]
        BF.RESERVE x 0.1 1 EXPANSION -> ERR no expansion
        BF.RESERVE x 0.1 1 EXPANSION -1 -> ERR expansion must be in the range [0, 32768]
        BF.RESERVE x 0.1 1 NONSCALING EXPANSION 2 -> Nonscaling filters cannot expand
        BF.INSERT x ERROR 2 ITEMS a -> Bad error rate
        BF.INSERT x CAPACITY 5 ITEMS -> ERR wrong number of arguments for 'bf.insert' command
        BF.SCANDUMP f 0 -> ERR unknown command 'BF.SCANDUMP': ringcache does not support RedisBloom's serialised filters
        EXISTS x -> 0";
    play_alone(&[], script).await;
}

#[tokio::test]
async fn count_min_sketches_answer_as_redisbloom_does() {
    let script = "
        CMS.INCRBY a x 1 -> CMS: key does not exist
        CMS.INITBYPROB a 0.001 0.01 -> OK
        CMS.INITBYDIM a 1 1 -> CMS: key already exists
        CMS.INITBYDIM b 2000 7 -> OK
        CMS.INITBYDIM c 0 7 -> CMS: invalid width
        CMS.INITBYDIM c 20 7 -> OK
        CMS.INCRBY a x 5 y 2 x 1 -> [5, 2, 6]
        CMS.INCRBY a x 1 y -1 -> CMS: Number cannot be negative
        CMS.INCRBY a x 1 y -> ERR wrong number of arguments for 'cms.incrby' command
        CMS.INCRBY b y 10 -> [10]
        CMS.MERGE b 2 a b WEIGHTS 3 1 -> OK
        CMS.MERGE b 1 a WEIGHTS -1 -> CMS: MERGE overflow
        CMS.MERGE b 1 c -> CMS: width/depth is not equal
        CMS.MERGE b 9223372036854775807 a -> CMS: wrong number of keys
        CMS.MERGE b 2 a a WEIGHTS 1 -> CMS: wrong number of keys/weights
        CMS.QUERY b x y z -> [18, 16, 0]
        CMS.INFO b -> [width, 2000, depth, 7, count, 34]
        CMS.INCRBY c x 4294967295 y 1 -> [CMS: INCRBY overflow, 1]
        TYPE c -> CMSk-TYPE";
    play_alone(&[], script).await;
}

#[tokio::test]
async fn a_short_command_cannot_ask_for_unbounded_memory() {
    let node = Node::alone(&["--max-memory", "16mb"]).await;
    let mut redis = node.plain().await;
    let script = "
        SETRANGE k 67108864 x -> ERR string exceeds maximum allowed size (proto-max-bulk-len)
        BITFIELD k SET u8 536870911 1 -> ERR string exceeds maximum allowed size (proto-max-bulk-len)
        SETBIT k 536870912 1 -> ERR string exceeds maximum allowed size (proto-max-bulk-len)
        SETBIT k 4294967296 1 -> ERR bit offset is not an integer or out of range
        BF.RESERVE k 0.01 1000000000 -> ERR the Bloom filter would be over the limit of 64 MiB or 1024 sub-filters
        CMS.INITBYPROB k 1e-300 0.1 -> CMS: the sketch would be over the limit of 64 MiB or a depth of 1024
        SETRANGE long 20000 x -> 20001
        LCS long long -> ERR Insufficient memory, transient memory for LCS exceeds 16 MiB";
    play(&mut redis, script).await;
    for command in ["SETBIT k 100000000 1", "BF.RESERVE k 0.01 10000000", "CMS.INITBYDIM k 1000000 3"] {
        assert!(redis.run(command).await.is_error("OOM"), "{command}");
    }
    assert_eq!(redis.run("EXISTS k").await, 0);
    for index in 0..40 {
        assert_eq!(redis.run(&format!("SETBIT bits:{index} 8000000 1")).await, 0);
        assert_eq!(redis.run(&format!("BITOP NOT other:{index} bits:{index}")).await, 1_000_001);
        assert!(node.stats().await.used_memory_bytes < 17 << 20);
    }
}

#[tokio::test]
async fn a_successor_holds_every_patch() {
    let mut cluster = Cluster::start(3, &["--failure-timeout", "5s"]).await;
    let copies = cluster.copies_of("{t}").await;
    let mut redis = cluster[copies[1]].plain().await;
    assert_eq!(redis.run("CMS.INITBYDIM {t}counts 5000 4").await, "OK");
    let items = |round: usize| (0..20).map(|index| format!("{round}:{index}")).collect::<Vec<_>>().join(" ");
    let writes = (0..200).flat_map(|round| {
        [
            format!("APPEND {{t}}log {}", items(round).replace(' ', ",")),
            format!("SETBIT {{t}}bits {} 1", round * 7919 % 100_000),
            format!("PFADD {{t}}visitors {}", items(round)),
            format!("BF.MADD {{t}}seen {}", items(round)),
            format!("CMS.INCRBY {{t}}counts {round}:0 {round} all 1"),
        ]
    });
    assert!(!redis.pipeline(writes).await.iter().any(|reply| reply.is_error("")));
    let reads = || {
        let whole = ["GET {t}log", "GET {t}bits", "GET {t}visitors", "BF.INFO {t}seen", "CMS.INFO {t}counts"];
        let items = (0..400).map(items);
        let probes =
            items.flat_map(|items| [format!("BF.MEXISTS {{t}}seen {items}"), format!("CMS.QUERY {{t}}counts {items}")]);
        whole.map(String::from).into_iter().chain(probes)
    };
    let before = redis.pipeline(reads()).await;
    cluster[copies[0]].stop().await;
    assert!(redis.pipeline(reads()).await == before);
    let script = "
        BITCOUNT {t}bits -> 200
        STRLEN {t}visitors -> 12304
        BF.INFO {t}seen FILTERS -> [6]
        CMS.QUERY {t}counts all 199:0 -> [200, 199]";
    play(&mut redis, script).await;
}
