//! A code in words and figures, or as JSON.

use std::io::{self, Write};

use crate::code::{Layer, Layout, Rate, availability_bound, dimension_bound, rate_bound};

/// Measuring the girth of a longer code can take minutes.
pub const MAX_MEASURED_CELLS: usize = 100_000;

/// The longest code whose whole matrix and every XOR are printed.
const MAX_SPELLED_OUT: usize = 64;

fn girth(layout: &Layout) -> Option<usize> {
    (layout.n() <= MAX_MEASURED_CELLS).then(|| layout.girth())
}

pub fn json(layout: &Layout, out: &mut impl Write) -> anyhow::Result<()> {
    #[derive(serde::Serialize)]
    struct CodeReport<'a> {
        r: usize,
        t: usize,
        n: usize,
        k: usize,
        width: usize,
        girth: Option<usize>,
        rate: String,
        rate_bound: String,
        availability_bound: String,
        dimension_bound: usize,
        edges: &'a [(u32, u32)],
        slots: &'a [u32],
        data: &'a [u32],
        encoding: Vec<u32>,
        layers: Vec<Vec<u32>>,
    }
    let (r, t, n) = (layout.r(), layout.t(), layout.n());
    let report = CodeReport {
        r,
        t,
        n,
        k: layout.k(),
        width: layout.width(),
        girth: girth(layout),
        rate: layout.rate().to_string(),
        rate_bound: rate_bound(r, t)?.to_string(),
        availability_bound: availability_bound(r, t)?.to_string(),
        dimension_bound: dimension_bound(r, t, n)?,
        edges: layout.edges(),
        slots: layout.slots(),
        data: layout.data_cells(),
        encoding: layout.encoding().iter().map(|step| step.cell).collect(),
        layers: layout.layers().into_iter().map(|layer| layer.checks).collect(),
    };
    Ok(writeln!(out, "{}", serde_json::to_string(&report)?)?)
}

pub fn text(layout: &Layout, out: &mut impl Write) -> anyhow::Result<()> {
    let (r, t, n, k, width) = (layout.r(), layout.t(), layout.n(), layout.k(), layout.width());
    let (bound, most) = (rate_bound(r, t)?, dimension_bound(r, t, n)?);
    let verdict = match most.checked_sub(k) {
        _ if r < 3 => "which is proved only for r >= 3".into(),
        _ if layout.rate() == bound => "met: the code is rate-optimal".into(),
        Some(0) | None => format!("or k <= {most} at this length, met: the code is dimension-optimal"),
        Some(gap) => format!("or k <= {most} at this length: the code is {gap} short"),
    };
    writeln!(out, "code      n={n} cells, k={k} of them data")?;
    writeln!(out, "layout    any t={t} of {width} slots may be lost, repairs from at most r={r} helpers")?;
    if width < n {
        writeln!(out, "rebuild   {:.2} bytes read for each byte of a lost slot", layout.reads_per_rebuilt_byte())?;
    }
    match girth(layout) {
        Some(girth) => writeln!(out, "girth     {girth}")?,
        None => writeln!(out, "girth     at least {} by construction, and not measured at this size", t + 1)?,
    }
    writeln!(out, "rate      {}", share(&layout.rate()))?;
    writeln!(out, "bound     {}, {verdict}", share(&bound))?;
    let availability = availability_bound(r, t)?;
    let looser = if availability > bound { ", though the bound above binds them too" } else { "" };
    writeln!(out, "compare   {} is the bound for availability codes{looser}", share(&availability))?;

    let layers = layout.layers();
    staircase(&layers, out)?;
    if n <= MAX_SPELLED_OUT {
        matrix(layout, &layers, out)?;
    }
    Ok(encoding(layout, &layers, out)?)
}

fn share(rate: &Rate) -> String {
    let (fraction, percent) = (rate.to_string(), 100.0 * rate.to_f64());
    if fraction.len() <= 25 { format!("{fraction} = {percent:.1}%") } else { format!("{percent:.1}%") }
}

/// The paper's blocks: the checks V(i) cover the cells E(i) through D(i), and E(i+1) through A(i+1) or C.
fn staircase(layers: &[Layer], out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\nParity checks, in staircase form (rows x columns)")?;
    for (i, pair) in layers.windows(2).enumerate() {
        let (rows, above, below) = (pair[1].checks.len(), pair[0].cells.len(), pair[1].cells.len());
        let indent = if layers.len() <= 7 { 20 * i } else { 0 };
        let left = format!("D{i} {rows} x {above}");
        let right = match below {
            0 => String::new(),
            _ if i + 2 == layers.len() => format!("C {rows} x {below}"),
            _ => format!("A{} {rows} x {below}", i + 1),
        };
        writeln!(out, "{}", format!("  V{i:<4}{:indent$}{left:<19} {right}", "").trim_end())?;
    }
    Ok(())
}

fn matrix(layout: &Layout, layers: &[Layer], out: &mut impl Write) -> io::Result<()> {
    let row = |symbol: &dyn Fn(usize) -> char| {
        let blocks = layers.iter().filter(|layer| !layer.cells.is_empty());
        let blocks = blocks.map(|layer| layer.cells.iter().map(|&cell| symbol(cell as usize)).collect());
        blocks.collect::<Vec<String>>().join(" ")
    };
    writeln!(out)?;
    if layout.width() < layout.n() {
        writeln!(out, "  slot {}", row(&|cell| char::from_digit(layout.slots()[cell], 36).unwrap_or('+')))?;
    }
    for (i, layer) in layers[1..].iter().enumerate() {
        for &check in &layer.checks {
            let covers = |cell: usize| <[u32; 2]>::from(layout.edges()[cell]).contains(&check);
            writeln!(out, "  V{i:<4}{}", row(&|cell| if covers(cell) { '1' } else { '.' }))?;
        }
    }
    Ok(())
}

fn encoding(layout: &Layout, layers: &[Layer], out: &mut impl Write) -> io::Result<()> {
    let mut layer_of = vec![0; layout.n()];
    for (i, layer) in layers.iter().enumerate() {
        layer.cells.iter().for_each(|&cell| layer_of[cell as usize] = i);
    }
    writeln!(out, "\nEncoding, from the deepest layer of cells up")?;
    for steps in layout.encoding().chunk_by(|a, b| layer_of[a.cell as usize] == layer_of[b.cell as usize]) {
        let i = layer_of[steps[0].cell as usize];
        writeln!(out, "  E{i:<4}{} of its {} cells, by the checks V{i}", steps.len(), layers[i].cells.len())?;
        for step in steps.iter().filter(|_| layout.n() <= MAX_SPELLED_OUT) {
            let helpers: Vec<String> = step.helpers.iter().map(|helper| format!("c{helper}")).collect();
            writeln!(
                out,
                "       c{} = {}",
                step.cell,
                if helpers.is_empty() { "0".into() } else { helpers.join(" ^ ") }
            )?;
        }
    }
    Ok(())
}
