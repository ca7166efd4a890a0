//! Pictures of a code: its graph in the paper's layers, with each cell in the colour of its slot.

use std::collections::HashMap;
use std::io::{self, Write};

use crate::code::{Layer, Layout};

/// More cells than this make a blot.
pub const MAX_SVG_CELLS: usize = 20_000;

const MARGIN: f64 = 70.0;
const TOP: f64 = 110.0;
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

pub fn svg(layout: &Layout, out: &mut impl Write) -> io::Result<()> {
    let layers = layout.layers();
    let widest = layers.iter().map(|layer| layer.checks.len()).max().unwrap_or(1) as f64;
    let span = (widest * 26.0).clamp(620.0, 3000.0);
    let drop = (span / 7.0).max(110.0);
    let radius = (span / widest * 0.3).clamp(1.0, 7.0);
    let stroke = (30.0 / (layout.n() as f64).sqrt()).clamp(0.6, 2.4);
    let places = place(layout, &layers, span, drop);

    // A cell within a layer is an arc that sags by this share of its span.
    const SAG: f64 = 0.3;
    let ends = |&(u, v): &(u32, u32)| (places[&u], places[&v]);
    let lowest =
        |(a, b): ((f64, f64), (f64, f64))| if a.1 == b.1 { a.1 + SAG * (a.0 - b.0).abs() } else { a.1.max(b.1) };
    let bottom = layout.edges().iter().map(ends).map(lowest).fold(TOP, f64::max) + 45.0;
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
    let mut parallel: HashMap<(u32, u32), Vec<usize>> = HashMap::new();
    for (cell, &(u, v)) in layout.edges().iter().enumerate() {
        parallel.entry((u.min(v), u.max(v))).or_default().push(cell);
    }
    for (cell, (&(u, v), is_data)) in layout.edges().iter().zip(data_flags(layout)).enumerate() {
        let pair = (u.min(v), u.max(v));
        let ((x1, y1), (x2, y2)) = ends(&pair);
        // Parallel cells fan out, from -1/2 to 1/2.
        let twins = &parallel[&pair];
        let fan = (twins.partition_point(|&twin| twin < cell) as f64 + 0.5) / twins.len() as f64 - 0.5;
        let curve = if y1 == y2 {
            let rx = (x1 - x2).abs() / 2.0;
            format!(
                "A{rx:.1} {:.1} 0 0 {}",
                2.0 * SAG * rx * (1.0 - (fan + 0.5 - 0.5 / twins.len() as f64)),
                u8::from(x1 > x2)
            )
        } else {
            format!("Q{:.1} {:.1}", (x1 + x2) / 2.0 + fan * 3.0 * drop, (y1 + y2) / 2.0)
        };
        let slot = layout.slots()[cell];
        let dashes = if is_data { "" } else { r#" stroke-dasharray="7 3""# };
        write!(out, r#"<path d="M{x1:.1} {y1:.1} {curve} {x2:.1} {y2:.1}" "#)?;
        writeln!(
            out,
            r#"stroke="{}"{dashes}><title>cell {cell}, slot {slot}</title></path>"#,
            colour(slot, layout.width())
        )?;
    }
    writeln!(out, "</g>")?;

    for (i, layer) in layers.iter().enumerate() {
        let name = if i == 0 { "∞".into() } else { (i - 1).to_string() };
        writeln!(out, r#"<text x="20" y="{:.1}">V{name}</text>"#, TOP + drop * i as f64 + 5.0)?;
        for (x, y) in layer.checks.iter().map(|check| places[check]) {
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
