//! What the clients saw, and the checker's opinion of it.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use porcupine_rs::{CheckResult, Operation, check_operations_info_timeout, check_operations_timeout};

use crate::model::{Outcome, Register, Request};
use crate::support::PATIENCE;

/// For each sort of operation. Without faults, the clients complete twenty times as many or more.
const MIN_COMPLETED_PER_SECOND: usize = 5;

#[derive(Default)]
pub(crate) struct History {
    by_key: BTreeMap<String, Vec<Operation<Register>>>,
}

/// The keys whose histories were not accepted.
#[derive(Default)]
pub(crate) struct Verdict {
    pub(crate) rejected: Vec<String>,
    pub(crate) undecided: Vec<String>,
}

impl History {
    pub(crate) fn extend(&mut self, key: String, operations: Vec<Operation<Register>>) {
        let all = self.by_key.entry(key).or_default();
        all.extend(operations);
        all.sort_by_key(|operation| operation.call_time);
    }

    /// Linearizability is local: a history has it if each key's part does.
    pub(crate) fn check(&self) -> Verdict {
        let mut verdict = Verdict::default();
        for (key, operations) in &self.by_key {
            match check_operations_timeout(operations, PATIENCE) {
                CheckResult::Ok => {}
                CheckResult::Illegal => verdict.rejected.push(key.clone()),
                CheckResult::Unknown => verdict.undecided.push(key.clone()),
            }
        }
        verdict
    }

    /// A cluster that refuses everything is linearizable too.
    pub(crate) fn check_substance(&self, duration: Duration) -> Result<(), String> {
        let least = MIN_COMPLETED_PER_SECOND * duration.as_secs().max(1) as usize;
        match self.completed().into_iter().find(|&(_, count)| count < least) {
            Some((sort, count)) => Err(format!("only {count} {sort} completed, and {least} are needed")),
            None => Ok(()),
        }
    }

    /// Writes a key's history as text, and marks the operations that the longest linearization leaves out.
    pub(crate) fn save(&self, key: &str, directory: &Path) -> io::Result<()> {
        let operations = &self.by_key[key];
        let (_, info) = check_operations_info_timeout(operations, PATIENCE);
        let mut marks = vec!['!'; operations.len()];
        let longest = info.partial_linearizations.iter().flatten().max_by_key(|order| order.len());
        longest.into_iter().flatten().for_each(|&index| marks[index] = ' ');
        let mut text =
            String::from("Seconds from call to reply. No linearization gets past the first lines with a `!`.\n");
        for (operation, mark) in operations.iter().zip(marks) {
            let [call, reply] = [operation.call_time, operation.return_time].map(|nanos| nanos as f64 / 1e9);
            let ((request, outcome), asked) = (operation.op, operation.metadata.as_deref().unwrap_or_default());
            writeln!(text, "{mark} {call:10.6} {reply:10.6} {asked:3} {request:?}: {outcome:?}")
                .map_err(io::Error::other)?;
        }
        fs::write(directory.join(key).with_extension("txt"), text)
    }

    fn completed(&self) -> [(&'static str, usize); 5] {
        let swapped = |request, outcome| matches!((request, outcome), (Request::Swap { expected, .. }, Outcome::Found(found)) if expected == found);
        let count = |is_sort: &dyn Fn(Request, Outcome) -> bool| {
            self.count(|request, outcome| outcome != Outcome::Unknown && is_sort(request, outcome))
        };
        [
            ("reads", count(&|request, _| request == Request::Read)),
            ("writes", count(&|request, _| matches!(request, Request::Write(_)))),
            ("swaps", count(&swapped)),
            (
                "refused swaps",
                count(&|request, outcome| matches!(request, Request::Swap { .. }) && !swapped(request, outcome)),
            ),
            ("increments", count(&|request, _| request == Request::Increment)),
        ]
    }

    fn count(&self, wanted: impl Fn(Request, Outcome) -> bool) -> usize {
        self.by_key.values().flatten().filter(|operation| wanted(operation.op.0, operation.op.1)).count()
    }
}

impl fmt::Display for History {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let completed = self.completed().map(|(sort, count)| format!("{count} {sort}")).join(", ");
        let unknown = self.count(|request, outcome| request != Request::Read && outcome == Outcome::Unknown);
        write!(formatter, "{} keys: {completed}, and {unknown} changes with an unknown outcome", self.by_key.len())
    }
}
