//! Sizes in bytes as people write them. Shared by the node's flags and `cachectl`.

/// Reads `512`, `64mb`, `256 MiB` or `1.5G`. Every unit is a power of 1024, as Redis's `mb` and `gb` are.
pub fn parse(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let invalid = || "expected a size such as 4096, 256MiB or 2GB".to_owned();
    let power: i32 = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kb" | "ki" | "kib" => 1,
        "m" | "mb" | "mi" | "mib" => 2,
        "g" | "gb" | "gi" | "gib" => 3,
        "t" | "tb" | "ti" | "tib" => 4,
        _ => return Err(invalid()),
    };
    let bytes = number.parse::<f64>().map_err(|_| invalid())? * 1024f64.powi(power);
    if bytes > 2f64.powi(53) { Err("this size is too large".into()) } else { Ok(bytes as u64) }
}

/// Writes a size for people, such as `1.5 GiB`.
pub fn format(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let number = format!("{:.1}", bytes as f64 / 1024f64.powi(power as i32));
    format!("{} {}", number.trim_end_matches(".0"), ["B", "KiB", "MiB", "GiB", "TiB"][power as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_usual_spellings() {
        for text in ["268435456", "256mb", "256MB", " 256 MiB ", "256Mi", "256m", "0.25g"] {
            assert_eq!(parse(text), Ok(256 << 20), "{text}");
        }
        for text in ["", "mb", "-1", "1,024", "1.2.3mb", "12 parsecs", "1e9", "99999999tb"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn writes_the_largest_unit() {
        assert_eq!([0, 1000, 1536, 100 << 20].map(format), ["0 B", "1000 B", "1.5 KiB", "100 MiB"]);
    }
}
