//! Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use crate::disk::{Histogram, LATENCY_BOUNDS};

pub type Labels<'a> = Vec<(&'static str, &'a str)>;

#[derive(Default)]
pub struct Exposition {
    /// The labels of the pool whose samples are being added, as they are printed.
    pool: String,
    /// The text of each family. The format wants that in one piece, however many pools there are.
    families: Vec<String>,
    positions: BTreeMap<String, usize>,
}

fn printed(labels: &[(&str, &str)]) -> String {
    let escape = |value: &str| value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    labels.iter().map(|(name, value)| format!(",{name}=\"{}\"", escape(value))).collect()
}

impl Exposition {
    /// Gives all later samples these labels, of which there is at least one.
    pub fn begin_pool(&mut self, labels: &[(&str, &str)]) {
        self.pool = printed(labels).split_off(1);
    }

    fn position(&mut self, name: &str, kind: &str, help: &str) -> usize {
        *self.positions.entry(name.into()).or_insert_with(|| {
            self.families.push(format!("# HELP peelfs_{name} {help}\n# TYPE peelfs_{name} {kind}\n"));
            self.families.len() - 1
        })
    }

    fn sample(&mut self, family: usize, name: &str, labels: &str, value: impl Display) {
        let _ = writeln!(self.families[family], "peelfs_{name}{{{}{labels}}} {value}", self.pool);
    }

    /// Adds to a family of gauges, or of counters if `name` ends in `_total`.
    pub fn family<'a, V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a>, V)>,
    ) {
        for (labels, value) in samples {
            let family = self.position(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
            self.sample(family, name, &printed(&labels), value);
        }
    }

    pub fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.optional(name, help, Some(value));
    }

    pub fn optional(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family(name, help, value.map(|value| (Vec::new(), value)));
    }

    pub fn flag(&mut self, name: &str, help: &str, value: bool) {
        self.single(name, help, u8::from(value));
    }

    pub fn histogram(&mut self, name: &str, help: &str, labels: &Labels, histogram: &Histogram) {
        let (family, labels, mut count) = (self.position(name, "histogram", help), printed(labels), 0_u64);
        let bounds = LATENCY_BOUNDS.iter().map(f64::to_string).chain(["+Inf".into()]);
        for (bound, calls) in bounds.zip(histogram.bins) {
            count = count.saturating_add(calls);
            self.sample(family, &format!("{name}_bucket"), &format!("{labels},le=\"{bound}\""), count);
        }
        self.sample(family, &format!("{name}_sum"), &labels, histogram.seconds);
        self.sample(family, &format!("{name}_count"), &labels, count);
    }

    pub fn into_text(self) -> String {
        self.families.concat()
    }
}
