//! Ends a call that passes its deadline with `DEADLINE_EXCEEDED`, as gRPC specifies. tonic would say `CANCELLED`.

use std::convert::Infallible;
use std::time::Duration;

use http::{HeaderMap, Response};
use tokio::time::{Instant, timeout_at};
use tonic::Status;
use tonic::body::Body;

/// Returns the deadline of a call that has just arrived.
///
/// tonic starts its own timer just after this, and polls the call before that timer. So this deadline always wins.
pub(super) fn of(headers: &HeaderMap) -> Option<Instant> {
    Instant::now().checked_add(parse_timeout(headers.get("grpc-timeout")?.to_str().ok()?)?)
}

pub(super) async fn enforce(
    deadline: Option<Instant>,
    call: impl Future<Output = Result<Response<Body>, Infallible>>,
) -> Result<Response<Body>, Infallible> {
    let Some(deadline) = deadline else { return call.await };
    let exceeded = |_| Ok(Status::deadline_exceeded("the deadline has passed, and the call may have run").into_http());
    timeout_at(deadline, call).await.unwrap_or_else(exceeded)
}

fn parse_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(digits.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_has_digits_and_a_unit() {
        assert_eq!(
            ["2H", "1500m", "7u"].map(parse_timeout),
            [7_200_000_000, 1_500_000, 7].map(|us| Some(Duration::from_micros(us)))
        );
        assert_eq!(["", "S", "5", "-1S", "1é", "99999999999S"].map(parse_timeout), [None; 6]);
    }
}
