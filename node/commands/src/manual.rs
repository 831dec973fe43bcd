//! Writes the tables of `docs/commands.md` from the command table, and checks that they are current.

use std::fmt::Write;

use crate::catalog::GROUPS;
use crate::handler::{Flags, UNSUPPORTED};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
const MARK: &str = "<!-- From here on, this page is generated from the command table: see docs/testing.md. -->\n";

fn reference() -> String {
    let mut text = String::new();
    for groups in GROUPS.chunk_by(|a, b| a.title == b.title) {
        write!(text, "\n## {}\n\n| Command | Arguments |\n|---|---|\n", groups[0].title).unwrap();
        for spec in groups.iter().flat_map(|group| group.rows).filter(|spec| !spec.flags.intersects(Flags::INTERNAL)) {
            let usage =
                if spec.usage.is_empty() { " ".into() } else { format!(" `{}` ", spec.usage.replace('|', "\\|")) };
            writeln!(text, "| `{}` |{usage}|", spec.title()).unwrap();
        }
    }
    text +=
        "\n## Not supported\n\nEach of these gets an error that says so.\n\n| No support for | Commands |\n|---|---|\n";
    for (what, names) in UNSUPPORTED {
        writeln!(text, "| {what} | `{}` |", names.replace(' ', "`, `")).unwrap();
    }
    text
}

#[test]
fn the_manual_matches_the_command_table() {
    let page = std::fs::read_to_string(PAGE).unwrap();
    let current = format!("{}{MARK}{}", page.split_once(MARK).unwrap().0, reference());
    if std::env::var_os("RINGCACHE_WRITE_DOCS").is_some() {
        return std::fs::write(PAGE, current).unwrap();
    }
    assert!(page == current, "docs/commands.md is out of date: run this test with RINGCACHE_WRITE_DOCS=1");
}
