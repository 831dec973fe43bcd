//! Tests that a scan's cursor survives the resizing of its table.

use std::collections::HashMap;
use std::ops::ControlFlow;

use super::*;

#[test]
fn a_scan_sees_each_lasting_key_once_while_the_table_splits_and_shrinks() {
    let mut shard = primary("lru", Discard);
    (0..3000).for_each(|id| put(&mut shard, format!("lasting:{id}"), 1, None));
    let mut seen: HashMap<Vec<u8>, usize> = HashMap::new();
    let (mut cursor, mut calls) = (Some(0), 0);
    while let Some(from) = cursor {
        let mut budget = 40;
        cursor = shard.scan(0, 0, from, |entry| {
            *seen.entry(entry.key.to_vec()).or_default() += 1;
            budget -= 1;
            if budget > 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        calls += 1;
        let passing = (0..30_000).map(|id| format!("passing:{id}"));
        match calls % 40 {
            5 => passing.for_each(|name| put(&mut shard, name, 1, None)),
            25 => passing.for_each(|name| assert!(shard.remove(&key(&name), 0))),
            _ => {}
        }
    }
    assert!(calls > 80);
    assert!((0..3000).all(|id| seen.get(format!("lasting:{id}").as_bytes()) == Some(&1)));
    shard.validate(0);
}
