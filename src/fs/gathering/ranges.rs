//! Ranges of segments, each with a value, for telling which bytes clones have in common.

use std::collections::BTreeMap;

use crate::store::{SegmentId, Span};

/// No two ranges overlap. Each is kept under its end, with its start.
pub struct Ranges<T>(BTreeMap<(SegmentId, u32), (u32, T)>);

impl<T: Copy> Ranges<T> {
    pub fn new() -> Ranges<T> {
        Ranges(BTreeMap::new())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The parts of `span` that have a value, in order.
    pub fn within(&self, span: Span) -> impl Iterator<Item = (Span, T)> {
        let later = self.0.range((span.segment, span.offset + 1)..=(span.segment, u32::MAX));
        later.map_while(move |(&(_, end), &(start, value))| Some((span.within(start..end)?, value)))
    }

    /// The parts of `span` that have none.
    pub fn gaps(&self, span: Span) -> Vec<Span> {
        let (mut gaps, mut done) = (Vec::new(), span.offset);
        for (part, _) in self.within(span) {
            gaps.extend(span.within(done..part.offset));
            done = part.end();
        }
        gaps.extend(span.within(done..span.end()));
        gaps
    }

    /// Gives `value` to the parts of `span` that have none.
    pub fn fill(&mut self, span: Span, value: T) {
        self.0.extend(self.gaps(span).into_iter().map(|gap| ((gap.segment, gap.end()), (gap.offset, value))));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_keeps_the_first_value_that_it_is_given() {
        let (mut ranges, mut plain, mut rng) = (Ranges::new(), BTreeMap::new(), fastrand::Rng::with_seed(1));
        for value in 0..200 {
            let span = Span { segment: SegmentId(rng.u64(..3)), offset: rng.u32(..300), len: rng.u32(1..20) };
            let known = ranges.within(span).flat_map(|(part, value)| part.range().map(move |at| (at, Some(value))));
            let unknown = ranges.gaps(span).into_iter().flat_map(|gap| gap.range().map(|at| (at, None)));
            let mut found = Vec::from_iter(known.chain(unknown));
            found.sort();
            assert_eq!(found, Vec::from_iter(span.range().map(|at| (at, plain.get(&(span.segment, at)).copied()))));
            ranges.fill(span, value);
            span.range().for_each(|at| _ = plain.entry((span.segment, at)).or_insert(value));
        }
    }
}
