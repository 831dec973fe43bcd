//! What one key may do: a register with reads, writes, compare-and-swaps and increments.
//!
//! A request with an unknown outcome may take effect at any time after its call, or never. The usual encoding, an
//! operation that never returns, makes a rejection cost a search through every subset of them. Here such a request
//! joins a pool in the state at the time of its call, and is taken from there when a reply shows its effect. That
//! admits the same histories, and needs no search, because a value tells how it came about: every write stores its own
//! multiple of [`STRIDE`], increments count up from there, and every request but a write sees the value before it.

use porcupine_rs::Model;

/// More than the increments of any run.
pub(crate) const STRIDE: i64 = 1_000_000;
/// The value of a key that does not exist, as an increment sees it.
pub(crate) const ABSENT: i64 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Request {
    Read,
    Write(i64),
    Swap { expected: i64, new: i64 },
    Increment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The request ran, and found this value.
    Found(i64),
    /// A write ran.
    Written,
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Register {
    value: i64,
    /// The pool: writes and swaps in the order of their calls, and a count of increments.
    possible_writes: Vec<Request>,
    possible_increments: i64,
}

impl Request {
    /// What the key holds after this request has found `value`.
    pub(crate) fn apply(self, value: i64) -> i64 {
        match self {
            Self::Write(new) => new,
            Self::Swap { expected, new } if expected == value => new,
            Self::Read | Self::Swap { .. } => value,
            Self::Increment => value + 1,
        }
    }
}

impl Register {
    fn run(mut self, request: Request, outcome: Outcome) -> Option<Self> {
        match (request, outcome) {
            (Request::Read, Outcome::Unknown) => {}
            (Request::Increment, Outcome::Unknown) => self.possible_increments += 1,
            (_, Outcome::Unknown) => self.possible_writes.push(request),
            (_, Outcome::Written) => self.value = request.apply(self.value),
            (_, Outcome::Found(value)) => {
                self.reach(value)?;
                self.value = request.apply(value);
            }
        }
        Some(self)
    }

    /// Runs the requests from the pool that lead to this value.
    fn reach(&mut self, value: i64) -> Option<()> {
        let written = value - value % STRIDE;
        if written != self.value - self.value % STRIDE {
            let stores_it = |request: &Request| matches!(*request, Request::Write(new) | Request::Swap { new, .. } if new == written);
            let index = self.possible_writes.iter().position(stores_it)?;
            if let Request::Swap { expected, .. } = self.possible_writes.remove(index) {
                self.reach(expected)?;
            }
            self.value = written;
        }
        let increments = value - self.value;
        (0..=self.possible_increments).contains(&increments).then(|| {
            self.possible_increments -= increments;
            self.value = value;
        })
    }
}

impl Model for Register {
    type State = Self;
    type Op = (Request, Outcome);
    /// Whom the client asked.
    type Metadata = String;

    fn init() -> Self {
        Self { value: ABSENT, ..Self::default() }
    }

    fn step(state: &Self, &(request, outcome): &Self::Op) -> (bool, Self) {
        state.clone().run(request, outcome).map_or((false, Self::default()), |next| (true, next))
    }
}

/// An entry of a history, with times in nanoseconds.
pub(crate) fn operation(
    request: Request,
    outcome: Outcome,
    call: i64,
    reply: i64,
) -> porcupine_rs::Operation<Register> {
    let return_time = if outcome == Outcome::Unknown { call + 1 } else { reply };
    porcupine_rs::Operation { client_id: None, call_time: call, return_time, op: (request, outcome), metadata: None }
}
