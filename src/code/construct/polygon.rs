//! Generalised polygons of order q: the Moore graphs of degree q+1 and girth 6, 8 and 12.
//!
//! Each is the incidence graph of some points and lines of a projective space. In all three, the lines through a
//! point fill a plane, which linear equations pick out.

use super::field::Field;
use crate::code::graph::Edge;

/// Homogeneous coordinates. Spaces of fewer dimensions leave the last ones zero.
type Vector = [usize; 7];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Polygon {
    /// The projective plane.
    Triangle,
    /// The symplectic quadrangle W(q).
    Quadrangle,
    /// The split Cayley hexagon H(q), on the quadric x0·x4 + x1·x5 + x2·x6 = x3².
    Hexagon,
}

/// Tits's conditions on the Plücker coordinates of a line of the hexagon: p(a, b) = p(c, d).
const HEXAGON_LINES: [[usize; 4]; 6] =
    [[1, 2, 3, 4], [5, 4, 3, 2], [2, 0, 3, 5], [6, 5, 3, 0], [0, 1, 3, 6], [4, 6, 3, 1]];

impl Polygon {
    /// The smallest polygon whose girth is above `t`.
    pub fn beyond(t: usize) -> Option<Polygon> {
        [Polygon::Triangle, Polygon::Quadrangle, Polygon::Hexagon].into_iter().find(|polygon| polygon.girth() > t)
    }

    pub fn girth(self) -> usize {
        match self {
            Polygon::Triangle => 6,
            Polygon::Quadrangle => 8,
            Polygon::Hexagon => 12,
        }
    }

    fn coordinates(self) -> usize {
        match self {
            Polygon::Triangle => 3,
            Polygon::Quadrangle => 4,
            Polygon::Hexagon => 7,
        }
    }

    /// The incidence graph, as (point, line).
    pub fn edges(self, field: &Field) -> Vec<Edge> {
        let q = field.order;
        let index = |vector: &Vector| vector.iter().rev().fold(0, |index, digit| index * q + digit);
        // Every multiple of a point's vector gets its number, which saves normalising.
        let mut numbers = vec![u32::MAX; q.pow(self.coordinates() as u32)];
        let mut points = Vec::new();
        for candidate in 1..numbers.len() {
            let vector: Vector = std::array::from_fn(|digit| candidate / q.pow(digit as u32) % q);
            if numbers[candidate] == u32::MAX && self.has_point(field, &vector) {
                for scale in 1..q {
                    numbers[index(&vector.map(|x| field.mul(scale, x)))] = points.len() as u32;
                }
                points.push(vector);
            }
        }

        let mut edges = Vec::new();
        let mut line = points.len() as u32;
        for (x, point) in points.iter().zip(0..) {
            let basis = kernel(field, self.equations(field, x), self.coordinates());
            let directions = (0..q).map(|scale| plus(field, &basis[0], scale, &basis[1])).chain([basis[1]]);
            for y in directions {
                let others = (0..q).map(|scale| numbers[index(&plus(field, &y, scale, x))]);
                // A line is met from each of its points, and recorded from the first.
                if others.clone().all(|other| other > point) {
                    edges.extend(others.chain([point]).map(|point| (point, line)));
                    line += 1;
                }
            }
        }
        edges
    }

    fn has_point(self, field: &Field, x: &Vector) -> bool {
        let products = (0..3).fold(0, |sum, i| field.add(sum, field.mul(x[i], x[i + 4])));
        self != Polygon::Hexagon || products == field.mul(x[3], x[3])
    }

    /// Equations for a line that meets each line through `x` once, away from `x`.
    fn equations(self, field: &Field, x: &Vector) -> Vec<Vector> {
        // The equation p(a, b) = p(c, d) in y, where p(a, b) = x[a]·y[b] − x[b]·y[a].
        let pluecker = |[a, b, c, d]: [usize; 4]| {
            let mut row = [0; 7];
            (row[b], row[a], row[d], row[c]) = (x[a], field.neg(x[b]), field.neg(x[c]), x[d]);
            row
        };
        let lead = x.iter().position(|&coordinate| coordinate != 0);
        let mut rows = vec![std::array::from_fn(|i| usize::from(Some(i) == lead))];
        match self {
            Polygon::Triangle => {}
            Polygon::Quadrangle => rows.push(pluecker([0, 1, 2, 3])),
            Polygon::Hexagon => {
                rows.extend(HEXAGON_LINES.map(pluecker));
                rows.push([x[4], x[5], x[6], field.neg(field.add(x[3], x[3])), x[0], x[1], x[2]]);
            }
        }
        rows
    }
}

/// `a + scale·b`
fn plus(field: &Field, a: &Vector, scale: usize, b: &Vector) -> Vector {
    std::array::from_fn(|i| field.add(a[i], field.mul(scale, b[i])))
}

/// A basis of the vectors that satisfy every equation.
fn kernel(field: &Field, equations: Vec<Vector>, coordinates: usize) -> Vec<Vector> {
    let mut basis: Vec<Vector> = (0..coordinates).map(|one| std::array::from_fn(|i| usize::from(i == one))).collect();
    for row in equations {
        let value = |vector: &Vector| (0..coordinates).fold(0, |sum, i| field.add(sum, field.mul(row[i], vector[i])));
        if let Some(position) = basis.iter().position(|vector| value(vector) != 0) {
            let pivot = basis.remove(position);
            let cancel = field.neg(field.inv(value(&pivot)));
            for vector in &mut basis {
                *vector = plus(field, vector, field.mul(cancel, value(vector)), &pivot);
            }
        }
    }
    basis
}

/// Merges into vertex 0 a ball of this diameter, which shortens no cycle by more.
///
/// A Moore graph of even girth is a tree around any vertex and around any edge, so what is left has the shape of a
/// rate-optimal code. The paper merges one edge of a girth-6 graph.
pub fn merge(mut edges: Vec<Edge>, diameter: usize) -> Vec<Edge> {
    let mut ball = if diameter % 2 == 1 { vec![edges[0].0, edges[0].1] } else { vec![edges[0].0] };
    for _ in 0..diameter / 2 {
        let touching = edges.iter().filter(|(u, v)| ball.contains(u) || ball.contains(v));
        ball = touching.flat_map(|&(u, v)| [u, v]).collect();
    }
    let merged = |vertex: u32| if ball.contains(&vertex) { 0 } else { vertex + 1 };
    edges.iter_mut().for_each(|(u, v)| (*u, *v) = (merged(*u), merged(*v)));
    edges.retain(|&edge| edge != (0, 0));
    edges
}
