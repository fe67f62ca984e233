//! A list of CPUs: `[2, 3]`, one number, or `"2-5,8"` as Linux writes it.

use ggsn_common::layout::MAX_CPUS;
use serde::{Deserialize, Deserializer, de::Error};

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected CPUs, such as [2, 3] or \"2-5,8\"")]
enum Written {
    One(u16),
    Several(Vec<u16>),
    Text(String),
}

fn parse(text: &str) -> Option<Vec<(u16, u16)>> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some((first.trim().parse().ok()?, last.trim().parse().ok()?))
            .filter(|(first, last)| first <= last)
    };
    text.split(',').map(range).collect()
}

pub fn cpus<'de, D: Deserializer<'de>>(d: D) -> Result<Vec<u32>, D::Error> {
    let ranges = match Written::deserialize(d)? {
        Written::One(cpu) => vec![(cpu, cpu)],
        Written::Several(cpus) => cpus.into_iter().map(|cpu| (cpu, cpu)).collect(),
        Written::Text(text) => parse(&text).ok_or_else(|| {
            Error::custom(format!("{text:?} is no list of CPUs, such as \"2-5,8\""))
        })?,
    };
    let mut cpus = Vec::new();
    for cpu in ranges.into_iter().flat_map(|(first, last)| u32::from(first)..=last.into()) {
        if cpus.contains(&cpu) {
            return Err(Error::custom(format!("CPU {cpu} is named twice")));
        }
        if cpus.len() == MAX_CPUS {
            return Err(Error::custom(format!("must be at most {MAX_CPUS} CPUs")));
        }
        cpus.push(cpu);
    }
    Ok(cpus)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_read_and_each_mistake_is_named() {
        let read = |text: &str| {
            cpus(text.parse::<toml::Value>().unwrap()).map_err(|error| error.to_string())
        };
        for (text, expected) in
            [("3", &[3][..]), ("[]", &[]), ("[4, 2]", &[4, 2]), ("'2-4, 8'", &[2, 3, 4, 8])]
        {
            assert_eq!(read(text).unwrap(), expected);
        }
        for (text, words) in [
            ("-1", "such as"),
            ("'5-2'", "no list"),
            ("''", "no list"),
            ("'1-3,2'", "2 is named twice"),
            ("'0-63'", "at most 63"),
        ] {
            assert!(read(text).unwrap_err().contains(words), "{text}");
        }
    }
}
