//! Pictures of a code: its graph in the paper's layers, with each cell in the colour of its slot.

use std::collections::HashMap;
use std::io::{self, Write};

use serde::Serialize;

use crate::code::{Layer, Layout};

/// More cells than this make a blot.
pub const MAX_SVG_CELLS: usize = 20_000;

const MARGIN: f64 = 70.0;
const TOP: f64 = 110.0;
const PADDING: f64 = 12.0;
/// A cell within a layer is an arc that sags by this share of its span.
const SAG: f64 = 0.3;
const LEGEND_PITCH: f64 = 76.0;
const MAX_LEGEND: usize = 32;

/// Okabe and Ito's colours, which the colour-blind can tell apart. Their yellow is last, being faint on white.
const PALETTE: [&str; 8] = ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#000000", "#c9b800"];

fn colour(slot: u32, width: usize) -> String {
    if width <= PALETTE.len() {
        return PALETTE[slot as usize].into();
    }
    // Once round the colour wheel, light and dark in turn so that neighbours differ.
    let hue = 6.0 * f64::from(slot) / width as f64;
    let value = [235.0, 140.0][slot as usize % 2];
    let channel = |offset: f64| {
        let sector = (offset + hue) % 6.0;
        (value * (1.0 - 0.85 * sector.min(4.0 - sector).clamp(0.0, 1.0))) as u8
    };
    format!("#{:02x}{:02x}{:02x}", channel(5.0), channel(3.0), channel(1.0))
}

fn data_flags(layout: &Layout) -> Vec<bool> {
    let mut is_data = vec![false; layout.n()];
    layout.data_cells().iter().for_each(|&cell| is_data[cell as usize] = true);
    is_data
}

fn title(layout: &Layout) -> String {
    let (n, k, t, width, r) = (layout.n(), layout.k(), layout.t(), layout.width(), layout.r());
    format!("({n}, {k}) code: any {t} of {width} slots may be lost, locality {r}")
}

pub fn dot(layout: &Layout, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "graph code {{\n  label=\"{}\";\n  ranksep=1.2;", title(layout))?;
    writeln!(out, "  node [shape=circle, fontsize=10, margin=0, width=0.3];\n  0 [label=\"∞\"];")?;
    let mut depth = HashMap::new();
    for (i, layer) in layout.layers().iter().enumerate() {
        depth.extend(layer.checks.iter().map(|&check| (check, i)));
        let checks: Vec<String> = layer.checks.iter().map(u32::to_string).collect();
        writeln!(out, "  {{ rank=same; {} }}", checks.join("; "))?;
    }
    for ((&(u, v), &slot), is_data) in layout.edges().iter().zip(layout.slots()).zip(data_flags(layout)) {
        // Graphviz puts the first end of an edge above the second.
        let (u, v) = if depth[&u] <= depth[&v] { (u, v) } else { (v, u) };
        let style = if is_data { "solid" } else { "dashed" };
        writeln!(
            out,
            "  {u} -- {v} [color=\"{}\", style={style}, tooltip=\"slot {slot}\"];",
            colour(slot, layout.width())
        )?;
    }
    writeln!(out, "}}")
}

/// Where each check goes. A layer is ordered by the parents of its checks, so the parity cells do not cross.
fn place(layout: &Layout, layers: &[Layer], span: f64, drop: f64) -> HashMap<u32, (f64, f64)> {
    let is_data = data_flags(layout);
    let mut places: HashMap<u32, (f64, f64)> = HashMap::new();
    let mut parent_x = HashMap::new();
    for (i, layer) in layers.iter().enumerate() {
        let mut checks = layer.checks.clone();
        checks.sort_by_key(|check| parent_x.get(check).map(|x: &f64| x.to_bits()));
        for (nth, &check) in checks.iter().enumerate() {
            places.insert(check, (MARGIN + span * (nth as f64 + 0.5) / checks.len() as f64, TOP + drop * i as f64));
        }
        for &cell in layer.cells.iter().filter(|&&cell| !is_data[cell as usize]) {
            let (u, v) = layout.edges()[cell as usize];
            let (parent, child) = if places.contains_key(&u) { (u, v) } else { (v, u) };
            parent_x.insert(child, places[&parent].0);
        }
    }
    places
}

/// Where the lines and circles of a layout's graph go.
#[derive(Serialize)]
pub struct Drawing {
    /// The left, top, width and height of a box around it.
    bounds: [f64; 4],
    radius: f64,
    stroke: f64,
    /// Layer by layer.
    checks: Vec<(f64, f64)>,
    cells: Vec<CellLine>,
    /// The width that the checks are spread over, the height of a layer, and the lowest point of any line.
    #[serde(skip)]
    extent: (f64, f64, f64),
}

#[derive(Serialize)]
struct CellLine {
    /// In the language of SVG.
    path: String,
    middle: (f64, f64),
}

impl CellLine {
    /// The `nth` of `twins` lines between two checks. `drop` is the height of a layer.
    fn between((x1, y1): (f64, f64), (x2, y2): (f64, f64), (nth, twins): (usize, usize), drop: f64) -> CellLine {
        // Parallel cells fan out, from -1/2 to 1/2.
        let (fan, x, y) = ((nth as f64 + 0.5) / twins as f64 - 0.5, (x1 + x2) / 2.0, (y1 + y2) / 2.0);
        let (curve, middle) = if y1 == y2 {
            let rx = (x1 - x2).abs() / 2.0;
            let ry = 2.0 * SAG * rx * (1.0 - (fan + 0.5 - 0.5 / twins as f64));
            (format!("A{rx:.1} {ry:.1} 0 0 {}", u8::from(x1 > x2)), (x, y + ry))
        } else {
            (format!("Q{:.1} {y:.1}", x + fan * 3.0 * drop), (x + fan * 1.5 * drop, y))
        };
        CellLine { path: format!("M{x1:.1} {y1:.1} {curve} {x2:.1} {y2:.1}"), middle }
    }
}

impl Drawing {
    pub fn of(layout: &Layout, min_span: f64) -> Drawing {
        let layers = layout.layers();
        let widest = layers.iter().map(|layer| layer.checks.len()).max().unwrap_or(1) as f64;
        let span = (widest * 26.0).clamp(min_span, 3000.0);
        let drop = (span / 7.0).max(110.0);
        let places = place(layout, &layers, span, drop);
        let pairs = Vec::from_iter(layout.edges().iter().map(|&(u, v)| (u.min(v), u.max(v))));
        let mut parallel: HashMap<(u32, u32), Vec<usize>> = HashMap::new();
        pairs.iter().enumerate().for_each(|(cell, pair)| parallel.entry(*pair).or_default().push(cell));
        let line = |(cell, pair): (usize, &(u32, u32))| {
            let (twins, nth) = (parallel[pair].len(), parallel[pair].partition_point(|&twin| twin < cell));
            CellLine::between(places[&pair.0], places[&pair.1], (nth, twins), drop)
        };
        let cells = Vec::from_iter(pairs.iter().enumerate().map(line));
        let checks = Vec::from_iter(layers.iter().flat_map(|layer| &layer.checks).map(|check| places[check]));
        let points = || checks.iter().copied().chain(cells.iter().map(|cell| cell.middle));
        let lowest = points().map(|(_, y)| y).fold(TOP, f64::max);
        let left = points().map(|(x, _)| x).fold(MARGIN, f64::min) - PADDING;
        let right = points().map(|(x, _)| x).fold(MARGIN + span, f64::max) + PADDING;
        Drawing {
            bounds: [left, TOP - PADDING, right - left, lowest - TOP + 2.0 * PADDING],
            radius: (span / widest * 0.3).clamp(1.0, 7.0),
            stroke: (30.0 / (layout.n() as f64).sqrt()).clamp(0.6, 2.4),
            checks,
            cells,
            extent: (span, drop, lowest),
        }
    }
}

pub fn svg(layout: &Layout, out: &mut impl Write) -> io::Result<()> {
    let Drawing { radius, stroke, checks, cells, extent: (span, drop, lowest), .. } = Drawing::of(layout, 620.0);
    let bottom = lowest + 45.0;
    let legend = if layout.width() <= MAX_LEGEND { layout.width() } else { 0 };
    let per_row = (span / LEGEND_PITCH) as usize;
    let (width, height) = (span + MARGIN + 30.0, (bottom + 22.0 * legend.div_ceil(per_row) as f64).ceil());

    write!(out, r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" "#)?;
    writeln!(out, r#"viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13">"#)?;
    writeln!(out, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(out, r#"<text x="20" y="32" font-size="17" font-weight="bold">{}</text>"#, title(layout))?;
    let key = "A line is a cell, in the colour of its slot: solid for data, dashed for parity.";
    writeln!(out, r#"<text x="20" y="54">{key}</text>"#)?;
    writeln!(out, r#"<text x="20" y="72">A circle is a check: the cells that meet there XOR to zero.</text>"#)?;

    writeln!(out, r#"<g fill="none" stroke-width="{stroke:.1}">"#)?;
    for (cell, (CellLine { path, .. }, is_data)) in cells.iter().zip(data_flags(layout)).enumerate() {
        let slot = layout.slots()[cell];
        let dashes = if is_data { "" } else { r#" stroke-dasharray="7 3""# };
        write!(out, r#"<path d="{path}" "#)?;
        writeln!(
            out,
            r#"stroke="{}"{dashes}><title>cell {cell}, slot {slot}</title></path>"#,
            colour(slot, layout.width())
        )?;
    }
    writeln!(out, "</g>")?;

    let mut checks = checks.into_iter();
    for (i, layer) in layout.layers().iter().enumerate() {
        let name = if i == 0 { "∞".into() } else { (i - 1).to_string() };
        writeln!(out, r#"<text x="20" y="{:.1}">V{name}</text>"#, TOP + drop * i as f64 + 5.0)?;
        for (x, y) in checks.by_ref().take(layer.checks.len()) {
            writeln!(out, r#"<circle cx="{x:.1}" cy="{y:.1}" r="{radius:.1}" fill="white" stroke="black"/>"#)?;
        }
    }
    for slot in 0..legend {
        let (x, y) = (MARGIN + LEGEND_PITCH * (slot % per_row) as f64, bottom + 22.0 * (slot / per_row) as f64);
        let fill = colour(slot as u32, layout.width());
        write!(out, r#"<rect x="{x}" y="{:.1}" width="12" height="12" fill="{fill}"/>"#, y - 11.0)?;
        writeln!(out, r#"<text x="{}" y="{y:.1}">slot {slot}</text>"#, x + 16.0)?;
    }
    writeln!(out, "</svg>")
}
