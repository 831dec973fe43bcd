//! The one style of table, and of the numbers in it.

use std::fmt;

use comfy_table::{CellAlignment, presets};

use super::escape;

/// Aligned columns without borders. Every cell is escaped.
#[derive(Debug)]
pub(crate) struct Table(comfy_table::Table);

impl Table {
    /// Columns of text, followed by columns of numbers.
    pub(crate) fn new(texts: &[&str], numbers: &[&str]) -> Self {
        let mut table = comfy_table::Table::new();
        table.set_header(texts.iter().chain(numbers));
        table.column_iter_mut().skip(texts.len()).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
        Self::styled(table)
    }

    /// One labelled value on each line.
    pub(crate) fn of_fields<'a>(fields: impl IntoIterator<Item = (&'a str, String)>) -> Self {
        let mut table = Self(comfy_table::Table::new());
        fields.into_iter().for_each(|(label, value)| table.push([label, &value]));
        Self::styled(table.0)
    }

    pub(crate) fn push(&mut self, cells: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        self.0.add_row(cells.into_iter().map(escape));
    }

    fn styled(mut table: comfy_table::Table) -> Self {
        table.load_style(presets::NOTHING);
        for column in table.column_iter_mut() {
            column.set_padding((0, 2));
        }
        Self(table)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.trim_fmt())
    }
}

/// Such as `1,234,567`.
pub(crate) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// The share of reads that hit, if there were any.
pub(crate) fn ratio(hits: u64, misses: u64) -> Option<f64> {
    (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64)
}

/// Such as `86.02%`, or a dash for a ratio of nothing.
pub(crate) fn percent(ratio: Option<f64>) -> String {
    ratio.map_or_else(|| "-".into(), |ratio| format!("{:.2}%", ratio * 100.0))
}

/// A TTL in its two largest units.
pub(crate) fn time_left(ttl_ms: Option<u64>) -> String {
    let Some(ms) = ttl_ms else { return "none".into() };
    let whole = std::time::Duration::from_millis(if ms < 1000 { ms } else { ms - ms % 1000 });
    humantime::format_duration(whole).to_string().split(' ').take(2).collect::<Vec<&str>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aligns_by_width_on_screen_after_escaping() {
        let mut table = Table::new(&["NAME"], &["KEYS"]);
        table.push(["日本", "7"]);
        table.push(["a\nbcd", "12,345"]);
        assert_eq!(table.to_string(), "NAME      KEYS\n日本         7\na\\nbcd  12,345");
    }
}
