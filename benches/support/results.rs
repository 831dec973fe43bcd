//! Figures beside their targets.

use std::fmt;

use comfy_table::{CellAlignment, Table, presets};

/// One measurement for each round.
#[derive(Clone, Debug, Default)]
pub(crate) struct Samples(Vec<f64>);

impl Samples {
    pub(crate) fn of(sample: f64) -> Self {
        Self(vec![sample])
    }

    pub(crate) fn push(&mut self, sample: f64) {
        self.0.insert(self.0.partition_point(|&other| other < sample), sample);
    }

    pub(crate) fn median(&self) -> f64 {
        self.0[self.0.len() / 2].midpoint(self.0[(self.0.len() - 1) / 2])
    }

    pub(crate) fn max(&self) -> f64 {
        self.0[self.0.len() - 1]
    }

    /// The range of the samples, as a share of their median.
    fn spread(&self) -> f64 {
        (self.max() - self.0[0]) / self.median()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// More is better.
    None,
}

#[derive(Clone, Debug)]
pub(crate) struct Figure {
    pub(crate) name: String,
    pub(crate) ringcache: Samples,
    /// If present, the target is for the ratio of the medians. It is Redis, unless the name says otherwise.
    pub(crate) peer: Option<Samples>,
    pub(crate) target: Target,
}

impl Figure {
    pub(crate) fn is_met(&self) -> bool {
        let value = self.ratio().unwrap_or(self.ringcache.median());
        match self.target {
            Target::AtLeast(bound) => value >= bound,
            Target::AtMost(bound) => value <= bound,
            Target::None => true,
        }
    }

    pub(super) fn ratio(&self) -> Option<f64> {
        self.peer.as_ref().map(|peer| self.ringcache.median() / peer.median())
    }

    fn row(&self) -> [String; 6] {
        let show = |bound: f64| if self.peer.is_some() { format!("{bound:.2}×") } else { number(bound) };
        let (target, verdict) = match (self.target, if self.is_met() { "met" } else { "MISSED" }) {
            (Target::AtLeast(bound), verdict) => (format!("≥ {}", show(bound)), verdict),
            (Target::AtMost(bound), verdict) => (format!("≤ {}", show(bound)), verdict),
            (Target::None, _) => (String::new(), ""),
        };
        [
            self.name.clone(),
            self.ringcache.to_string(),
            self.peer.as_ref().map(Samples::to_string).unwrap_or_default(),
            self.ratio().map(|ratio| format!("{ratio:.2}×")).unwrap_or_default(),
            target,
            verdict.into(),
        ]
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", number(self.median()))?;
        if self.0.len() > 1 { write!(formatter, " ±{:.0}%", self.spread() * 50.0) } else { Ok(()) }
    }
}

/// In Markdown, ready for the docs.
pub(crate) fn table(figures: &[Figure]) -> Table {
    let mut table = Table::new();
    table.load_style(presets::ASCII_MARKDOWN).set_header(["", "ringcache", "Peer", "Ratio", "Target", ""]);
    table.add_rows(figures.iter().map(Figure::row));
    table.column_iter_mut().skip(1).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table
}

pub(crate) fn number(value: f64) -> String {
    match value {
        1e6.. => format!("{:.2}M", value / 1e6),
        1e4.. => format!("{:.0}K", value / 1e3),
        1e2.. => format!("{value:.0}"),
        _ => format!("{value:.1}"),
    }
}
