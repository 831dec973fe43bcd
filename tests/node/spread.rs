//! What keys of several slots can do together in a spread database, and what they cannot.

use crate::support::{Cluster, Node, Resp};

#[tokio::test]
async fn a_worker_that_takes_a_job_finds_the_data_that_was_written_before_it() {
    const JOBS: usize = 600;
    let cluster = Cluster::start(3, &[]).await;
    let queue = cluster.key_on(&[1]).await;
    let produce = async {
        let mut redis = cluster[0].plain().await;
        for job in 0..JOBS {
            let writes = format!("HSET job:{job} data {}; RPUSH {queue} job:{job}", "x".repeat(20_000));
            let commands = match job % 3 {
                0 => writes,
                1 => format!("MULTI; {writes}; EXEC"),
                _ => format!("MULTI; {writes}; RPUSH {{job:{job}}}:log queued; EXEC"),
            };
            redis.last_of(&commands).await;
        }
    };
    let work = async {
        let mut redis = cluster[1].plain().await;
        for _ in 0..JOBS {
            let job = redis.run(&format!("BLPOP {queue} 0")).await;
            assert_eq!(redis.run(&format!("EXISTS {}", job.texts()[1])).await, 1, "{job:?}");
        }
    };
    tokio::join!(produce, work);
}

#[tokio::test]
async fn commands_that_combine_keys_give_the_same_across_nodes_as_on_one() {
    let (cluster, alone) = tokio::join!(Cluster::start(3, &[]), Node::alone(&[]));
    let commands = "SADD a 1 2 3; SADD b 2 3 4; ZADD c 1 2 5 x; SET d ohmytext; SET e mynewtext; PFADD f x y; PFADD g y z; \
        SUNION a b none; SINTER a b; SDIFF a b; SINTERCARD 2 a b; SUNION a d; SUNIONSTORE h a b; SMEMBERS h; \
        SINTERSTORE h a none; EXISTS h; SDIFFSTORE a a b; SMEMBERS a; ZUNION 2 b c WEIGHTS 2 3 WITHSCORES; ZINTER 2 b c; \
        ZDIFF 2 c b; ZINTERCARD 2 b c; ZUNIONSTORE i 2 b c AGGREGATE MAX; ZRANGESTORE j i 0 1; ZRANGE j 0 -1 WITHSCORES; \
        ZUNION 2 b c NONSENSE; PFCOUNT f g; EXPIRE g 1000; PFMERGE g f; PFCOUNT g; PERSIST g; BITOP OR k d e; GET k; \
        LCS d e IDX; EXPIRE c 1000; COPY c l; COPY c l; COPY d l REPLACE; GET l; COPY c m DB 20; SELECT 20; PERSIST m; \
        COPY m n DB 1; SELECT 1; ZRANGE n 0 -1; FLUSHALL";
    let commands: Vec<String> = commands.split("; ").map(String::from).collect();
    let expected = alone.plain().await.pipeline(commands.clone()).await;
    for node in cluster.iter() {
        let replies = node.plain().await.pipeline(commands.clone()).await;
        for ((command, reply), expected) in commands.iter().zip(&replies).zip(&expected) {
            assert_eq!(reply, expected, "{command}");
        }
    }
    assert_eq!(expected.iter().filter(|reply| matches!(reply, Resp::Error(_))).count(), 2);
}

#[tokio::test]
async fn what_cannot_cross_slots_names_whole_databases_and_is_counted() {
    let cluster = Cluster::start(3, &[]).await;
    let mut redis = cluster[0].database(2).await;
    redis.last_of("RPUSH a 1; MULTI; SET b 1; SET c 1; EXEC").await;
    let refused = [
        "RENAME a b",
        "LMOVE a b LEFT LEFT",
        "WATCH a b; MULTI; GET a; EXEC",
        "EVAL return(redis.call('get','b')) 1 a",
        "EVAL return(redis.call('keys','*')) 0",
        "SORT a BY weight:*",
    ];
    for commands in refused {
        let reply = redis.last_of(commands).await;
        assert!(matches!(&reply, Resp::Error(why) if why.contains("redis://HOST:6379/20")), "{commands}: {reply:?}");
    }
    let check = String::from_utf8(cluster[1].cachectl(&["check", "--quick"]).stdout).unwrap();
    assert!(check.contains("in database 2, 6 commands got CROSSSLOT, and 1 transactions were split"), "{check}");
}
