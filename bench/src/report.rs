//! The figures, as they come in: on the terminal and as JSON.

use std::{fs, path::Path, time::Duration};

use anyhow::Result;
use indicatif::ProgressBar;
use serde::Serialize;

use crate::harness::machine::Machine;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

#[derive(Serialize)]
struct Figure {
    name: String,
    value: f64,
    unit: &'static str,
    target: Option<Target>,
    met: Option<bool>,
}

#[derive(Serialize)]
pub struct Report {
    version: u32,
    machine: Machine,
    figures: Vec<Figure>,
    #[serde(skip)]
    progress: ProgressBar,
}

impl Report {
    pub fn new() -> Result<Self> {
        let (machine, progress) = (Machine::this()?, ProgressBar::new_spinner());
        println!("{} CPUs, {}, Linux {}", machine.cpus, machine.model, machine.kernel);
        progress.enable_steady_tick(Duration::from_secs(1));
        Ok(Self { version: 1, machine, figures: Vec::new(), progress })
    }

    /// Shows what is being measured until the next figure.
    pub fn progress(&self, what: String) {
        if self.progress.is_hidden() {
            eprintln!("  ({what})");
        }
        self.progress.set_message(what);
    }

    pub fn note(&mut self, name: impl Into<String>, value: f64, unit: &'static str) {
        self.check(name, value, unit, None);
    }

    /// For a figure that this machine cannot give.
    pub fn skip(&self, name: &str, why: &str) {
        self.progress.suspend(|| println!("{name:<66}   skipped: {why}"));
    }

    pub fn check(
        &mut self,
        name: impl Into<String>,
        value: f64,
        unit: &'static str,
        target: impl Into<Option<Target>>,
    ) {
        let (name, target) = (name.into(), target.into());
        let verdict = target.map(|target| match target {
            Target::AtMost(most) => (value <= most, format!("at most {most}")),
            Target::AtLeast(least) => (value >= least, format!("at least {least}")),
        });
        let met = verdict.as_ref().map(|&(met, _)| met);
        let verdict =
            verdict.map(|(met, aim)| format!("{} ({aim})", if met { "met" } else { "MISSED" }));
        let digits = if value < 100. { 2 } else { 0 };
        let line =
            format!("{name:<66} {value:>9.digits$} {unit:<12} {}", verdict.unwrap_or_default());
        self.progress.suspend(|| println!("{}", line.trim_end()));
        self.figures.push(Figure { name, value, unit, target, met });
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        Ok(fs::write(path, serde_json::to_string_pretty(self)? + "\n")?)
    }

    pub fn conclude(self, output: &Path) {
        self.progress.finish_and_clear();
        let count = |met| self.figures.iter().filter(|figure| figure.met == Some(met)).count();
        println!(
            "{} targets met, {} missed; the results are in {}",
            count(true),
            count(false),
            output.display()
        );
    }
}

/// The value that `share` of the `values` do not exceed.
pub fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values
        .get(((values.len() as f64 * share).ceil() as usize).saturating_sub(1))
        .copied()
        .unwrap_or(f64::NAN)
}

pub fn median(values: Vec<f64>) -> f64 {
    quantile(values, 0.5)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_by_rank() {
        let values: Vec<_> = (1..=200).rev().map(f64::from).collect();
        assert_eq!(
            [0.5, 0.99, 1.].map(|share| quantile(values.clone(), share)),
            [100., 198., 200.]
        );
        assert_eq!(median(vec![3., 1., 2.]), 2.);
    }
}
