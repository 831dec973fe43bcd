use ringcache_proto::size;
use ringcache_store::MAX_VALUE_BYTES;

/// The most that the settings may allow.
pub(crate) const MAX_REQUEST_BYTES: usize = 1 << 30;
/// A forwarded reply must pass protobuf decoders, which allow 100 levels and need two for each of these.
const MAX_NESTING: usize = 45;

/// What one request may be. They are the cluster's, so that a primary takes whatever another node has let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    pub(crate) key_bytes: usize,
    /// Also that of any other argument.
    pub(crate) value_bytes: usize,
    pub(crate) request_bytes: usize,
    /// Of a script's result.
    pub(crate) nesting: usize,
    /// The steps that a glob pattern may take on one name, beyond a few for each of its bytes.
    pub(crate) pattern_cost: usize,
}

impl Limits {
    pub(crate) const DEFAULT: Self = Self {
        key_bytes: 16 << 20,
        value_bytes: 64 << 20,
        request_bytes: 128 << 20,
        nesting: 32,
        pattern_cost: 256 << 10,
    };

    /// The largest gRPC message: a request, and the smaller ones that may share it. Clients count on the default.
    pub(crate) fn message_bytes(self) -> usize {
        self.request_bytes.max(Self::DEFAULT.request_bytes) + (16 << 20)
    }

    pub(super) fn entries(self) -> [(&'static str, String); 5] {
        [
            ("max-key-size", exact_size(self.key_bytes as u64)),
            ("max-value-size", exact_size(self.value_bytes as u64)),
            ("max-request-size", exact_size(self.request_bytes as u64)),
            ("max-nesting", self.nesting.to_string()),
            ("max-pattern-cost", self.pattern_cost.to_string()),
        ]
    }

    /// `None` if there is no such limit.
    pub(super) fn set(&mut self, name: &str, value: &str) -> Option<Result<(), String>> {
        let (field, min, max) = match name {
            "max-key-size" => (&mut self.key_bytes, 64, MAX_VALUE_BYTES),
            "max-value-size" => (&mut self.value_bytes, 1 << 10, MAX_VALUE_BYTES),
            "max-request-size" => (&mut self.request_bytes, 64 << 10, MAX_REQUEST_BYTES),
            "max-nesting" => (&mut self.nesting, 1, MAX_NESTING),
            "max-pattern-cost" => (&mut self.pattern_cost, 1, 1 << 30),
            _ => return None,
        };
        let (number, range) = match name.ends_with("size") {
            true => {
                (size::parse(value).ok(), format!("size from {} to {}", exact_size(min as u64), exact_size(max as u64)))
            }
            false => (value.parse().ok(), format!("number from {min} to {max}")),
        };
        let number = number.map(|number| number as usize).filter(|number| (min..=max).contains(number));
        Some(number.map(|number| *field = number).ok_or(format!("expected a {range}")))
    }
}

/// In the largest unit that loses nothing.
pub(super) fn exact_size(bytes: u64) -> String {
    let shift = (bytes.trailing_zeros() / 10).min(3);
    format!("{}{}", bytes >> (10 * shift), ["", "KiB", "MiB", "GiB"][shift as usize])
}
