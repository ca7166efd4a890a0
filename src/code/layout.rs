//! A code together with the slot of each cell.
//!
//! Every `Layout` holds these invariants: no vertex but 0 has more than r+1 cells, no slot is empty, and the parity
//! cells form a spanning forest. That it survives t lost slots is a claim, which `verify` proves.

use super::error::{Error, MAX_CELLS, MAX_PARAMETER, check_parameters};
use super::forest::Forest;
use super::graph::{Edge, Graph, GroupedItems, dense};

/// A graph code whose cells are shared out among slots. A stripe puts each slot on its own disk.
///
/// ```
/// let layout = peelfs::code::Layout::for_disks(6, None, None)?;
/// assert_eq!((layout.t(), layout.r(), layout.width()), (2, 4, 6));
/// assert_eq!((layout.n(), layout.k()), (18, 12));
/// # Ok::<(), peelfs::code::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    r: usize,
    t: usize,
    pub(super) graph: Graph,
    slots: Vec<u32>,
    by_slot: GroupedItems,
    data: Vec<u32>,
    encoding: Vec<Step>,
}

/// One XOR of an encoding or a repair.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// The cell that this step computes.
    pub cell: u32,
    /// The cells whose XOR it is. Each is at hand from the start, or computed by an earlier step.
    pub helpers: Vec<u32>,
}

impl Layout {
    /// Assembles a layout from parts that need not be trusted, such as ones read from a disk.
    ///
    /// `data` lists the data cells in order, and the other cells must form a spanning forest. This checks the
    /// structure only: [`verify`](Self::verify) proves the tolerance.
    ///
    /// ```
    /// use peelfs::code::Layout;
    ///
    /// // A triangle is a three-way mirror.
    /// let mirror = Layout::from_parts(1, 2, vec![(0, 1), (1, 2), (2, 0)], vec![0, 1, 2], vec![1])?;
    /// mirror.verify()?;
    /// # Ok::<(), peelfs::code::Error>(())
    /// ```
    pub fn from_parts(
        r: usize,
        t: usize,
        edges: Vec<(u32, u32)>,
        slots: Vec<u32>,
        data: Vec<u32>,
    ) -> Result<Layout, Error> {
        check_edges(&edges)?;
        Layout::assemble(r, t, Graph::new(edges), slots, data)
    }

    /// The code of any graph, with a slot for each cell. Its degrees give `r` and its girth gives `t`.
    ///
    /// Vertex 0 may have any degree. Vertices are numbered up to at most twice the number of edges.
    ///
    /// ```
    /// let code = peelfs::code::Layout::from_graph(vec![(0, 1), (0, 2), (0, 3), (1, 2), (2, 3), (3, 1)])?;
    /// assert_eq!((code.r(), code.t(), code.k()), (2, 2, 3));
    /// # Ok::<(), peelfs::code::Error>(())
    /// ```
    pub fn from_graph(edges: Vec<(u32, u32)>) -> Result<Layout, Error> {
        check_edges(&edges)?;
        let graph = Graph::new(edges.clone());
        let widest = (1..graph.vertices() as u32).map(|vertex| graph.at(vertex).len()).max().unwrap_or(0);
        if widest > MAX_PARAMETER + 1 {
            let limit = MAX_PARAMETER + 1;
            return Err(Error::TooLarge(format!(
                "a vertex has {widest} edges, and only vertex 0 may have over {limit}"
            )));
        }
        let cycle = graph.shortest_cycle(edges.len());
        let girth =
            cycle.ok_or_else(|| Error::Impossible("the graph has no cycle, so its code holds no data".into()))?.len();
        Layout::unfolded(widest - 1, MAX_PARAMETER.min(girth - 1), edges)
    }

    /// One data cell and no parity, for a pool without redundancy. Its edge is a loop, which no check can recover.
    #[doc(hidden)]
    pub fn unprotected() -> Layout {
        let (graph, by_slot) = (Graph::new(vec![(0, 0)]), GroupedItems::new([(0, 0)].into_iter()));
        Layout { r: 0, t: 0, graph, slots: vec![0], by_slot, data: vec![0], encoding: Vec::new() }
    }

    /// A layout whose parity cells are the paper's layers: the breadth-first tree from vertex 0.
    ///
    /// A vertex with a choice takes its lowest-numbered cell. In a cyclic layout that is the same choice all round
    /// an orbit, so every slot gets the same share of parity.
    pub(super) fn folded(r: usize, t: usize, edges: Vec<Edge>, slots: &[u32]) -> Result<Layout, Error> {
        check_edges(&edges)?;
        let graph = Graph::new(edges);
        let slots = dense(slots);
        let mut is_data = vec![true; slots.len()];
        for cell in graph.tree(|_| true).up.into_iter().flatten() {
            is_data[cell as usize] = false;
        }
        // Dealing the data out a slot at a time lets a sequential read use every disk at once.
        let mut dealt = vec![0u32; slots.len()];
        let mut turns = Vec::new();
        for (cell, &slot) in slots.iter().enumerate().filter(|&(cell, _)| is_data[cell]) {
            turns.push((dealt[slot as usize], slot, cell as u32));
            dealt[slot as usize] += 1;
        }
        turns.sort_unstable();
        Layout::assemble(r, t, graph, slots, turns.into_iter().map(|(_, _, cell)| cell).collect())
    }

    /// The same code with its parity in as few slots as can be, which are the last. A hard drive then reads a shard's
    /// data in one pass, and a short file lies on fewer drives.
    pub(crate) fn with_parity_last(&self) -> Layout {
        let (mut forest, slots) = (Forest::new(self.graph.vertices()), (0..self.width()).rev());
        let mut data: Vec<u32> = slots.flat_map(|slot| self.cells_in_slot(slot)).copied().collect();
        data.retain(|cell| !forest.add(self.edges()[*cell as usize]));
        data.reverse();
        Layout::assemble(self.r, self.t, self.graph.clone(), self.slots.clone(), data).unwrap_or_else(|_| self.clone())
    }

    /// Whether it differs from `other` at most in which cells hold the data.
    pub(crate) fn is_same_code(&self, other: &Layout) -> bool {
        (self.r, self.t, &self.graph, &self.slots) == (other.r, other.t, &other.graph, &other.slots)
    }

    /// A layout with a slot for each cell.
    pub(super) fn unfolded(r: usize, t: usize, edges: Vec<Edge>) -> Result<Layout, Error> {
        let slots: Vec<u32> = (0..edges.len() as u32).collect();
        Layout::folded(r, t, edges, &slots)
    }

    fn assemble(r: usize, t: usize, graph: Graph, slots: Vec<u32>, data: Vec<u32>) -> Result<Layout, Error> {
        check_parameters(r, t).map_err(|error| Error::Invalid(error.to_string()))?;
        let n = graph.edges().len();
        if let Some(wide) = (1..graph.vertices() as u32).find(|&v| graph.at(v).len() > r + 1) {
            return Err(Error::Invalid(format!("check {wide} covers more than {} cells", r + 1)));
        }
        if slots.len() != n || slots.iter().any(|&slot| slot as usize >= n) {
            return Err(Error::Invalid(format!("each of the {n} cells needs a slot below {n}")));
        }
        let by_slot = GroupedItems::new(slots.iter().copied().zip(0..));
        if let Some(empty) = (0..by_slot.len()).find(|&slot| by_slot.get(slot).is_empty()) {
            return Err(Error::Invalid(format!("slot {empty} is empty")));
        }
        if by_slot.len() <= t {
            return Err(Error::Invalid(format!("{} slots cannot survive the loss of {t}", by_slot.len())));
        }
        let encoding = encoding(&graph, &data)?;
        Ok(Layout { r, t, graph, slots, by_slot, data, encoding })
    }

    /// The locality: the most helpers that a step of peeling takes.
    pub fn r(&self) -> usize {
        self.r
    }

    /// The tolerance: any `t` slots may be lost.
    pub fn t(&self) -> usize {
        self.t
    }

    /// The number of cells in a stripe.
    pub fn n(&self) -> usize {
        self.slots.len()
    }

    /// The number of data cells in a stripe.
    pub fn k(&self) -> usize {
        self.data.len()
    }

    /// The number of slots.
    pub fn width(&self) -> usize {
        self.by_slot.len()
    }

    /// The two checks of each cell. Vertex 0 is the vertex at infinity.
    pub fn edges(&self) -> &[(u32, u32)] {
        self.graph.edges()
    }

    /// The slot of each cell.
    pub fn slots(&self) -> &[u32] {
        &self.slots
    }

    /// The data cells, in the order that bytes fill them.
    pub fn data_cells(&self) -> &[u32] {
        &self.data
    }

    /// The cells of a slot, ascending.
    ///
    /// # Panics
    /// If there is no such slot.
    pub fn cells_in_slot(&self, slot: usize) -> &[u32] {
        self.by_slot.get(slot)
    }

    /// How the parity cells are computed: layer by layer, from the deepest up to vertex 0.
    pub fn encoding(&self) -> &[Step] {
        &self.encoding
    }
}

fn check_edges(edges: &[Edge]) -> Result<(), Error> {
    let n = edges.len();
    if !(1..=MAX_CELLS).contains(&n) {
        return Err(Error::Invalid(format!("it has {n} cells, and must have from 1 to {MAX_CELLS}")));
    }
    match edges.iter().position(|&(u, v)| u == v || u.max(v) as usize > 2 * n) {
        Some(cell) => Err(Error::Invalid(format!("cell {cell} must join two different vertices up to {}", 2 * n))),
        None => Ok(()),
    }
}

fn encoding(graph: &Graph, data: &[u32]) -> Result<Vec<Step>, Error> {
    if data.is_empty() {
        return Err(Error::Invalid("it has no data cell".into()));
    }
    let mut is_parity = vec![true; graph.edges().len()];
    for &cell in data {
        if !is_parity.get_mut(cell as usize).is_some_and(std::mem::take) {
            return Err(Error::Invalid(format!("data cell {cell} does not exist or is listed twice")));
        }
    }
    let mut forest = Forest::new(graph.vertices());
    let acyclic = graph.edges().iter().zip(&is_parity).all(|(&edge, &parity)| !parity || forest.add(edge));
    if !acyclic || data.iter().any(|&cell| forest.add(graph.edges()[cell as usize])) {
        return Err(Error::Invalid("its parity cells do not form a spanning forest".into()));
    }
    let tree = graph.tree(|cell| is_parity[cell as usize]);
    let step = |&vertex: &u32| Some(Step::at(graph, vertex, tree.up[vertex as usize]?));
    Ok(tree.order.iter().rev().filter_map(step).collect())
}

impl Step {
    /// Computes `cell` from the rest of the check at `vertex`.
    pub(super) fn at(graph: &Graph, vertex: u32, cell: u32) -> Step {
        Step { cell, helpers: graph.at(vertex).iter().copied().filter(|&other| other != cell).collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parity_moves_into_the_last_slots_and_the_code_stays() {
        for (disks, t) in [(2, 1), (6, 1), (6, 2), (8, 2), (8, 3), (14, 4)] {
            let spread = Layout::for_disks(disks, Some(t), None).unwrap();
            let layout = spread.with_parity_last();
            assert!(layout.is_same_code(&spread) && layout.k() == spread.k() && layout.verify().is_ok());
            let last_with_data = layout.data_cells().iter().map(|cell| layout.slots()[*cell as usize]).max();
            assert!(last_with_data < Some((layout.width() - t) as u32), "{disks} disks at t={t}");
        }
    }
}
