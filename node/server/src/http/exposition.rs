//! Collects the figures of one scrape, and has prometheus-client write them in Prometheus's text format.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

pub(super) use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;

#[derive(Debug, Default)]
pub(super) struct Page(Vec<Family>);

/// A family is one metric, with one sample for each set of labels.
#[derive(Debug)]
pub(super) struct Family {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    samples: Vec<(Vec<(&'static str, String)>, Sample)>,
}

#[derive(Debug)]
pub(super) enum Sample {
    Count(u64),
    Real(f64),
    /// Each bucket has its upper bound and its own count, which does not include the buckets below it.
    Histogram {
        buckets: Vec<(f64, u64)>,
        sum: f64,
    },
}

macro_rules! counts {
    ($($integer:ty),+) => {$(
        impl From<$integer> for Sample {
            fn from(count: $integer) -> Self {
                Self::Count(count as u64)
            }
        }
    )+};
}
counts!(u8, u32, u64, usize, i32, i64);

impl From<f64> for Sample {
    fn from(number: f64) -> Self {
        Self::Real(number)
    }
}

impl Page {
    /// Adds a counter if the name ends in `_total`, and otherwise a gauge.
    pub(super) fn family(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        match name.strip_suffix("_total") {
            // The library adds the suffix again.
            Some(name) => self.add(name, help, MetricType::Counter),
            None => self.add(name, help, MetricType::Gauge),
        }
    }

    pub(super) fn histograms(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.add(name, help, MetricType::Histogram)
    }

    pub(super) fn encode(self) -> String {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).expect("writing to a string cannot fail");
        text.split_inclusive('\n').map(|line| with_decimal_bound(line).unwrap_or_else(|| line.into())).collect()
    }

    fn add(&mut self, name: &'static str, help: &'static str, kind: MetricType) -> &mut Family {
        self.0.push_mut(Family { name, help, kind, samples: Vec::new() })
    }
}

impl Family {
    pub(super) fn value(&mut self, value: impl Into<Sample>) {
        self.labelled(&[], value);
    }

    /// Adds a sample for each value of one label.
    pub(super) fn by<V: Into<Sample>>(
        &mut self,
        label: &'static str,
        values: impl IntoIterator<Item = (impl AsRef<str>, V)>,
    ) {
        values.into_iter().for_each(|(name, value)| self.labelled(&[(label, name.as_ref())], value));
    }

    /// `counts` has one bucket more than `bounds`, for whatever is above them all.
    pub(super) fn histogram(&mut self, labels: &[(&'static str, &str)], bounds: &[f64], counts: &[u64], sum: f64) {
        let buckets = bounds.iter().copied().chain([f64::INFINITY]).zip(counts.iter().copied()).collect();
        self.labelled(labels, Sample::Histogram { buckets, sum });
    }

    pub(super) fn labelled(&mut self, labels: &[(&'static str, &str)], value: impl Into<Sample>) {
        self.samples.push((labels.iter().map(|&(label, text)| (label, text.into())).collect(), value.into()));
    }
}

/// Rewrites a bucket's bound without an exponent. The library writes `5e-06` for `0.000005`, but the label is text to
/// Prometheus, so users' queries and stored series depend on its spelling.
fn with_decimal_bound(line: &str) -> Option<String> {
    let (before, rest) = line.rsplit_once("le=\"").filter(|(before, _)| before.ends_with(['{', ',']))?;
    let (bound, after) = rest.split_once('"')?;
    let bound: f64 = bound.parse().ok().filter(|bound: &f64| bound.is_finite())?;
    Some(format!("{before}le=\"{bound}\"{after}"))
}

impl Collector for Page {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for Family { name, help, kind, samples } in &self.0 {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, sample) in samples {
                match labels[..] {
                    [] => sample.encode(*kind, &mut family)?,
                    _ => sample.encode(*kind, &mut family.encode_family(labels)?)?,
                }
            }
        }
        Ok(())
    }
}

impl Sample {
    fn encode(&self, kind: MetricType, encoder: &mut MetricEncoder<'_>) -> fmt::Result {
        match (self, kind) {
            (Self::Count(count), MetricType::Counter) => encoder.encode_counter::<NoLabelSet, u64, u64>(count, None),
            (Self::Real(number), MetricType::Counter) => encoder.encode_counter::<NoLabelSet, f64, u64>(number, None),
            (Self::Count(count), _) => encoder.encode_gauge(count),
            (Self::Real(number), _) => encoder.encode_gauge(number),
            (Self::Histogram { buckets, sum }, _) => encoder.encode_histogram::<NoLabelSet>(
                *sum,
                buckets.iter().map(|&(_, count)| count).sum(),
                buckets,
                None,
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_cumulative_with_decimal_bounds_and_one_for_the_rest() {
        let mut page = Page::default();
        page.histograms("wait", "How long.").histogram(&[("port", "plain")], &[0.000005, 1e7], &[1, 2, 4], 9.5);
        let text = page.encode();
        let buckets: Vec<&str> =
            text.lines().filter_map(|line| line.strip_prefix("wait_bucket{port=\"plain\",")).collect();
        assert_eq!(buckets, ["le=\"0.000005\"} 1", "le=\"10000000\"} 3", "le=\"+Inf\"} 7"]);
    }
}
