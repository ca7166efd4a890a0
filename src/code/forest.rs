//! A forest that grows an edge at a time and can be cut back: union-find with undo.

pub(super) struct Forest {
    parent: Vec<u32>,
    size: Vec<u32>,
    /// The roots that were put under another, oldest first.
    joined: Vec<u32>,
}

impl Forest {
    pub fn new(vertices: usize) -> Forest {
        Forest { parent: (0..vertices as u32).collect(), size: vec![1; vertices], joined: Vec::new() }
    }

    fn root(&self, mut vertex: u32) -> u32 {
        while self.parent[vertex as usize] != vertex {
            vertex = self.parent[vertex as usize];
        }
        vertex
    }

    /// Adds the edge, unless it would close a cycle.
    pub fn add(&mut self, (u, v): (u32, u32)) -> bool {
        let (a, b) = (self.root(u), self.root(v));
        if a == b {
            return false;
        }
        let (small, large) = if self.size[a as usize] < self.size[b as usize] { (a, b) } else { (b, a) };
        self.parent[small as usize] = large;
        self.size[large as usize] += self.size[small as usize];
        self.joined.push(small);
        true
    }

    /// The number of edges in the forest.
    pub fn len(&self) -> usize {
        self.joined.len()
    }

    /// Keeps the first `len` edges.
    pub fn truncate(&mut self, len: usize) {
        for small in self.joined.drain(len..).rev() {
            let large = std::mem::replace(&mut self.parent[small as usize], small);
            self.size[large as usize] -= self.size[small as usize];
        }
    }
}
