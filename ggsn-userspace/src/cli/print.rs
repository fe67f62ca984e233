//! Tables, numbers and text, for a terminal.

use std::{
    borrow::Cow,
    io::{self, Write},
};

use serde::Serialize;

fn steers_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escaped(text: &str, escape: fn(char) -> String) -> Cow<'_, str> {
    match text.contains(steers_terminal) {
        true => text
            .chars()
            .map(|c| if steers_terminal(c) { escape(c) } else { c.to_string() })
            .collect(),
        false => text.into(),
    }
}

/// Escapes control characters, so that untrusted text cannot control a terminal.
pub fn plain(text: &str) -> String {
    escaped(text, |c| c.escape_default().collect()).into()
}

/// On one line, and as harmless as [`plain`].
pub fn json(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    writeln!(
        out,
        "{}",
        escaped(&serde_json::to_string(value)?, |c| format!("\\u{:04x}", u32::from(c)))
    )
}

pub fn table<const N: usize>(
    out: &mut impl Write,
    titles: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter().map(|row| plain(&row[column]).chars().count()).max().unwrap_or(0)
    };
    let widths: [_; N] = std::array::from_fn(width);
    rows.iter().try_for_each(|row| line(out, row, widths))
}

/// A table after an empty line, or nothing if there are no rows.
pub fn section<const N: usize>(
    out: &mut impl Write,
    titles: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut rows = rows.peekable();
    if rows.peek().is_none() {
        return Ok(());
    }
    writeln!(out)?;
    table(out, titles, rows)
}

pub fn line<const N: usize>(
    out: &mut impl Write,
    cells: &[String; N],
    widths: [usize; N],
) -> io::Result<()> {
    let padded = cells.iter().zip(widths).map(|(cell, width)| format!("{:width$}  ", plain(cell)));
    writeln!(out, "{}", padded.collect::<String>().trim_end())
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// With three digits and a decimal prefix, such as "1.25 Mbit/s".
pub fn scaled(mut value: f64, unit: &str) -> String {
    let mut prefixes = ["", "k", "M", "G", "T", "P", "E"].into_iter().peekable();
    while value >= 999.5 && prefixes.len() > 1 {
        value /= 1000.0;
        prefixes.next();
    }
    let prefix = prefixes.peek().copied().unwrap_or_default();
    let decimals = if prefix.is_empty() && (value - value.round()).abs() < 0.05 {
        0
    } else {
        usize::from(value < 99.95) + usize::from(value < 9.995 && !prefix.is_empty())
    };
    let gap = if unit.is_empty() { "" } else { " " };
    format!("{value:.decimals$}{gap}{prefix}{unit}")
}

/// In its two largest units.
pub fn duration(seconds: u64) -> String {
    let (days, hours, minutes) = (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
    match (days, hours, minutes) {
        (0, 0, 0) => format!("{seconds} s"),
        (0, 0, _) => format!("{minutes} min {} s", seconds % 60),
        (0, ..) => format!("{hours} h {minutes} min"),
        _ => format!("{days} d {hours} h"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short_and_text_is_harmless() {
        let rates = [0.0, 7.5, 999.0, 999.6, 12_345.0, 1.25e9].map(|rate| scaled(rate, "bit/s"));
        assert_eq!(
            rates,
            ["0 bit/s", "7.5 bit/s", "999 bit/s", "1.00 kbit/s", "12.3 kbit/s", "1.25 Gbit/s"]
        );
        assert_eq!(
            [59, 61, 3660, 90_000].map(duration),
            ["59 s", "1 min 1 s", "1 h 1 min", "1 d 1 h"]
        );
        assert_eq!(plain("é\x1b[2J\n\u{9b}\u{202e}"), r"é\u{1b}[2J\n\u{9b}\u{202e}");
        let mut line = Vec::new();
        json(&mut line, &"\n\u{9b}").unwrap();
        assert_eq!(line, b"\"\\n\\u009b\"\n");
    }
}
