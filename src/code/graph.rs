//! Multigraphs: an edge is a cell, a vertex is a check, and vertex 0 is the vertex at infinity.

pub(super) type Edge = (u32, u32);

/// Items sorted into numbered groups, each ascending.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct GroupedItems {
    starts: Vec<u32>,
    items: Vec<u32>,
}

impl GroupedItems {
    /// From (group, item) pairs in ascending order of item.
    pub fn new(pairs: impl Iterator<Item = (u32, u32)> + Clone) -> GroupedItems {
        let count = pairs.clone().map(|(group, _)| group as usize + 1).max().unwrap_or(0);
        let mut starts = vec![0u32; count + 1];
        for (group, _) in pairs.clone() {
            starts[group as usize + 1] += 1;
        }
        for group in 0..count {
            starts[group + 1] += starts[group];
        }
        let mut next = starts.clone();
        let mut items = vec![0; starts[count] as usize];
        for (group, item) in pairs {
            items[next[group as usize] as usize] = item;
            next[group as usize] += 1;
        }
        GroupedItems { starts, items }
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn get(&self, group: usize) -> &[u32] {
        &self.items[self.starts[group] as usize..self.starts[group + 1] as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Graph {
    edges: Vec<Edge>,
    incident: GroupedItems,
}

/// A spanning forest that hangs from vertex 0, and from the lowest vertex of each other component.
pub(super) struct SpanningForest {
    /// The vertices, breadth first.
    pub order: Vec<u32>,
    pub depth: Vec<u32>,
    /// Each vertex's lowest-numbered edge to the level above. Roots have none.
    pub up: Vec<Option<u32>>,
}

impl Graph {
    pub fn new(edges: Vec<Edge>) -> Graph {
        let incident = GroupedItems::new(edges.iter().zip(0..).flat_map(|(&(u, v), cell)| [(u, cell), (v, cell)]));
        Graph { edges, incident }
    }

    pub fn edges(&self) -> &[Edge] {
        &self.edges
    }

    pub fn vertices(&self) -> usize {
        self.incident.len()
    }

    /// The cells that meet at a vertex.
    pub fn at(&self, vertex: u32) -> &[u32] {
        self.incident.get(vertex as usize)
    }

    /// The end of `cell` that is not `vertex`.
    pub fn across(&self, cell: u32, vertex: u32) -> u32 {
        let (u, v) = self.edges[cell as usize];
        u ^ v ^ vertex
    }

    /// The breadth-first forest over the cells that `usable` accepts.
    pub fn tree(&self, usable: impl Fn(u32) -> bool) -> SpanningForest {
        let mut order = Vec::with_capacity(self.vertices());
        let mut depth = vec![u32::MAX; self.vertices()];
        let mut up = vec![None; self.vertices()];
        for root in 0..self.vertices() {
            if depth[root] != u32::MAX {
                continue;
            }
            depth[root] = 0;
            let mut next = order.len();
            order.push(root as u32);
            while let Some(&u) = order.get(next) {
                next += 1;
                for &cell in self.at(u).iter().filter(|&&cell| usable(cell)) {
                    let v = self.across(cell, u) as usize;
                    if depth[v] == u32::MAX {
                        depth[v] = depth[u as usize] + 1;
                        order.push(v as u32);
                    }
                    if depth[v] == depth[u as usize] + 1 && up[v].is_none_or(|other| cell < other) {
                        up[v] = Some(cell);
                    }
                }
            }
        }
        SpanningForest { order, depth, up }
    }

    /// The cells of a shortest cycle, if there is one of at most `limit` cells.
    pub fn shortest_cycle(&self, mut limit: usize) -> Option<Vec<u32>> {
        const UNSEEN: (u32, u32) = (u32::MAX, u32::MAX);
        // A vertex is dropped once every cycle through it has been seen, or once it can be on none.
        let mut degree: Vec<u32> = (0..self.vertices() as u32).map(|v| self.at(v).len() as u32).collect();
        let mut reached = vec![UNSEEN; self.vertices()];
        let mut queue = Vec::new();
        let mut shortest = None;
        for leaf in 0..self.vertices() as u32 {
            if degree[leaf as usize] == 1 {
                self.drop_vertex(leaf, &mut degree);
            }
        }
        for root in 0..self.vertices() as u32 {
            if degree[root as usize] == 0 {
                continue;
            }
            reached[root as usize] = (0, u32::MAX);
            queue.push(root);
            let mut next = 0;
            while let Some(&u) = queue.get(next) {
                next += 1;
                let (depth, arrived_by) = reached[u as usize];
                if 2 * depth as usize + 1 > limit {
                    break;
                }
                for &cell in self.at(u) {
                    let v = self.across(cell, u);
                    if cell == arrived_by || degree[v as usize] == 0 {
                        continue;
                    }
                    if reached[v as usize] == UNSEEN {
                        reached[v as usize] = (depth + 1, cell);
                        queue.push(v);
                    } else if ((depth + reached[v as usize].0) as usize) < limit {
                        let mut cycle = vec![cell];
                        for mut end in [u, v] {
                            while end != root {
                                cycle.push(reached[end as usize].1);
                                end = self.across(reached[end as usize].1, end);
                            }
                        }
                        limit = cycle.len() - 1;
                        shortest = Some(cycle);
                    }
                }
            }
            for v in queue.drain(..) {
                reached[v as usize] = UNSEEN;
            }
            self.drop_vertex(root, &mut degree);
        }
        shortest
    }

    /// Zeroes the degree of a vertex, and of all that this leaves dangling.
    fn drop_vertex(&self, vertex: u32, degree: &mut [u32]) {
        let mut dangling = vec![vertex];
        while let Some(u) = dangling.pop() {
            degree[u as usize] = 0;
            for &cell in self.at(u) {
                let v = self.across(cell, u);
                if degree[v as usize] > 0 {
                    degree[v as usize] -= 1;
                    if degree[v as usize] == 1 {
                        dangling.push(v);
                    }
                }
            }
        }
    }
}

/// Renumbers labels as 0, 1, 2 … in their own order.
pub(super) fn dense(labels: &[u32]) -> Vec<u32> {
    let mut used = labels.to_vec();
    used.sort_unstable();
    used.dedup();
    labels.iter().map(|label| used.partition_point(|other| other < label) as u32).collect()
}
