//! Data that a release has stored. Every later one must open it, so nothing in `tests/fixtures` is ever rewritten.

use std::fs::{self, File};
use std::path::Path;

use crate::support::{Node, Resp, eventually};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn unpack(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for path in fs::read_dir(from).unwrap().map(|entry| entry.unwrap().path()) {
        let target = to.join(path.file_stem().unwrap());
        match path.is_dir() {
            true => unpack(&path, &target),
            false => {
                let mut packed = flate2::read::GzDecoder::new(File::open(path).unwrap());
                std::io::copy(&mut packed, &mut File::create(target).unwrap()).unwrap();
            }
        }
    }
}

fn words(reply: &Resp) -> String {
    match reply {
        Resp::Array(items) => items.iter().map(words).collect::<Vec<_>>().join(" "),
        Resp::Integer(number) => number.to_string(),
        Resp::Text(text) => text.clone(),
        other => format!("{other:?}"),
    }
}

async fn assert_holds_the_fixture(node: &Node) {
    let mut redis = node.plain().await;
    for line in fs::read_to_string(Path::new(FIXTURES).join("expected.txt")).unwrap().lines() {
        let (command, expected) = line.split_once(" => ").unwrap();
        assert_eq!(words(&redis.run(command).await), expected, "{command}");
    }
}

#[tokio::test]
async fn data_directories_of_every_format_open_and_reach_the_newest_level() {
    for name in ["v1-snapshot", "v1-snapshot-and-log", "v2-snapshot-and-log"] {
        let mut node = Node::new("solo", &["--persistence=both"]);
        unpack(&Path::new(FIXTURES).join(name), &node.data_dir());
        node.start();
        node.await_ready().await;
        assert_holds_the_fixture(&node).await;
        assert_eq!(node.status().await.unwrap().settings["eviction"], "s3-fifo");
        eventually("the level has risen", async || node.status().await.unwrap().feature_level == 2).await;
    }
}

#[tokio::test]
async fn a_backup_of_format_1_is_restored() {
    let node = Node::alone(&[]).await;
    assert!(node.cachectl(&["restore", &format!("{FIXTURES}/v1.backup")]).status.success());
    assert_holds_the_fixture(&node).await;
}
