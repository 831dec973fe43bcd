//! Prometheus's text format.

use std::fmt::{Display, Write};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Default)]
pub(super) struct Page {
    pub(super) text: String,
    /// The family that samples are being added to.
    name: &'static str,
}

type Labels<'a> = &'a [(&'a str, &'a str)];

impl Page {
    /// A counter if the name ends in `_total`, and otherwise a gauge.
    pub(super) fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help)
    }

    pub(super) fn histograms(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, "histogram", help)
    }

    pub(super) fn value(&mut self, value: impl Display) {
        self.sample("", &[], value);
    }

    pub(super) fn by<V: Display>(&mut self, label: &str, values: impl IntoIterator<Item = (impl AsRef<str>, V)>) {
        values.into_iter().for_each(|(name, value)| self.sample("", &[(label, name.as_ref())], value));
    }

    /// `counts` has one bucket more than `bounds`, and is not cumulative.
    pub(super) fn histogram(&mut self, labels: Labels<'_>, bounds: &[f64], counts: &[u64], sum: f64) {
        let (bounds, mut total) = (bounds.iter().map(f64::to_string).chain(["+Inf".into()]), 0);
        for (bound, count) in bounds.zip(counts) {
            total += count;
            self.sample("_bucket", &[labels, &[("le", &bound)]].concat(), total);
        }
        self.sample("_sum", labels, sum);
        self.sample("_count", labels, total);
    }

    pub(super) fn sample(&mut self, suffix: &str, labels: Labels<'_>, value: impl Display) {
        let quote = |text: &str| text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
        let labels: Vec<String> = labels.iter().map(|(label, text)| format!("{label}=\"{}\"", quote(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "{}{suffix}{labels} {value}", self.name);
    }

    fn begin(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        self.name = name;
        self
    }
}
