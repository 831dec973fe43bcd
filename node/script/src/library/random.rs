//! Implements `math.random` on POSIX's 48-bit generator, as Redis does, so that a seed gives the same numbers. Lua's
//! own version would share C's generator between all threads.

use std::rc::Rc;

use mlua::{Error, Result};

use super::RunState;
use crate::frame::{Frame, Library};

const MULTIPLIER: u64 = 0x5_deec_e66d;
const INCREMENT: u64 = 11;
/// Seeding sets the low 16 bits of the state to this value.
const SEED_SUFFIX: u64 = 0x330e;

pub(super) fn fill(library: &Library<'_>, state: &Rc<RunState>) -> Result<()> {
    let (seeded, drawn) = (state.clone(), state.clone());
    library.define("randomseed", move |frame| {
        seeded.random.set(Some(u64::from(frame.integer(1)? as u32) << 16 | SEED_SUFFIX));
        Ok(())
    })?;
    library.define("random", move |frame| scale(frame, fraction(&drawn)))
}

fn fraction(state: &RunState) -> f64 {
    let previous = state.random.get().unwrap_or_else(rand::random);
    let next = previous.wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) % (1 << 48);
    state.random.set(Some(next));
    f64::from((next >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
}

fn scale(frame: &Frame<'_>, fraction: f64) -> Result<f64> {
    let bound = |position: usize| frame.integer(position).map(|bound| f64::from(bound as i32));
    let (low, high) = match frame.args.len() {
        0 => return Ok(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Error::runtime("wrong number of arguments")),
    };
    if low > high {
        return Err(frame.bad_argument(frame.args.len(), "interval is empty"));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
