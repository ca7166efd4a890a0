//! Reads a graph from a list of edges, as people, spreadsheets and graph libraries write them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Context;
use icu_normalizer::ComposingNormalizerBorrowed;

use super::describe::MAX_MEASURED_CELLS as MAX_EDGES;
use crate::cli::UsageError;
use crate::cli::output::warn;
use crate::code::Layout;
use crate::text::shown;

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
const MAX_BYTES: u64 = 16 << 20;
const MAX_WARNINGS: usize = 10;

/// These look like comments, but each stands where a vertex should be.
const SPREADSHEET_ERRORS: [&str; 7] = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"];

/// The code of the graph in this file, or on standard input for `-`.
pub fn read(path: &Path) -> anyhow::Result<Layout> {
    let piped = path == Path::new("-");
    let name = if piped { "standard input".into() } else { shown(path) };
    let mut bytes = Vec::new();
    let mut fill = |source: &mut dyn Read| source.take(MAX_BYTES + 1).read_to_end(&mut bytes);
    let filled =
        if piped { fill(&mut std::io::stdin()) } else { File::open(path).and_then(|mut file| fill(&mut file)) };
    filled.with_context(|| format!("cannot read {name}"))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(UsageError(format!("{name} is past the limit of {} MiB", MAX_BYTES >> 20)).into());
    }
    let layout = parse(&decode(&bytes)).and_then(|edges| Layout::from_graph(edges).map_err(|error| error.to_string()));
    Ok(layout.map_err(|cause| UsageError(format!("{name}: {cause}")))?)
}

/// UTF-16 if a byte-order mark says so, and otherwise UTF-8. Names are only compared, so for a legacy code page it
/// is enough that different bytes stay different.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<u16>>())
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), String::from),
    }
}

struct Row<'a> {
    line: usize,
    text: &'a str,
    fields: Vec<&'a str>,
}

impl<'a> Row<'a> {
    fn new(line: usize, text: &'a str) -> Row<'a> {
        let starts_comment = |&(at, _): &(usize, char)| {
            let starts = |marks: &[&str]| marks.iter().any(|mark| text[at..].starts_with(mark));
            starts(&["#", "%", "//"]) && !starts(&SPREADSHEET_ERRORS)
        };
        let content = text.char_indices().find(starts_comment).map_or(text, |(at, _)| &text[..at]);
        // networkx ends a line with the edge's attributes as a Python dictionary, which may hold any character.
        let before_attributes =
            content.find('{').filter(|at| text[*at..].contains('}')).map(|at| fields(&content[..at]));
        Row { line, text, fields: before_attributes.filter(|ends| ends.len() >= 2).unwrap_or_else(|| fields(content)) }
    }

    fn error(&self, problem: &str) -> String {
        let start: String = self.text.trim().chars().take(40).collect();
        format!("line {} (\"{}\") {problem}", self.line, crate::text::printable(&start))
    }
}

/// Splits outside brackets, since networkx writes a vertex of a grid as `(0, 1)`.
fn split(text: &str, is_separator: impl Fn(char) -> bool) -> Vec<&str> {
    let padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}' | '\u{200b}' | '\u{1a}');
    let mut depth = 0_usize;
    let separates = |c: char| {
        match c {
            '(' | '[' => depth += 1,
            ')' | ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth == 0 && is_separator(c)
    };
    text.split(separates).map(|field| field.trim_matches(padding)).filter(|field| !field.is_empty()).collect()
}

/// A name may hold spaces or colons when something else separates the names.
fn fields(text: &str) -> Vec<&str> {
    // The first delimiter counts, so that a later column may hold another, such as a decimal comma.
    let delimited = DELIMITERS.map(|delimiter| split(text, |c| c == delimiter));
    if let Some(fields) = delimited.into_iter().filter(|fields| fields.len() > 1).min_by_key(|fields| fields[0].len()) {
        return fields;
    }
    if text.trim().starts_with(DELIMITERS) || text.trim().ends_with(DELIMITERS) {
        return split(text, |c| DELIMITERS.contains(&c));
    }
    let spaced = split(text, char::is_whitespace);
    if spaced.len() > 1 && !spaced[0].ends_with(':') && spaced[1] != ":" { spaced } else { split(text, |c| c == ':') }
}

/// A whole number, which numerical libraries may write as `3.0` or `3.0e+00`.
fn number(field: &str) -> Option<u64> {
    let whole = |value: &f64| value.fract() == 0.0 && (0.0..1e15).contains(value);
    field.parse().ok().or_else(|| field.parse().ok().filter(whole).map(|value| value as u64))
}

fn is_number(field: &str) -> bool {
    number(field).is_some()
}

/// Numbers sort by value, before names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Vertex<'a> {
    Number(u64),
    Name(&'a str),
}

fn parse(text: &str) -> Result<Vec<(u32, u32)>, String> {
    if text.contains('\0') {
        return Err("it is not text; save the edges as UTF-8, one a line".into());
    }
    let lines = text.lines().flat_map(|line| line.split('\r')).zip(1..);
    let rows = lines.map(|(text, line)| Row::new(line, text)).filter(|row| !row.fields.is_empty());
    let rows: Vec<Row> = rows.take(MAX_EDGES + 2).collect();
    let (header, rows) = split_header(&rows);
    if rows.is_empty() {
        return Err("it holds no edges; write one a line, as in `0 1`".into());
    }
    if rows.len() > MAX_EDGES {
        return Err(format!("it is past the limit of {MAX_EDGES} edges"));
    }

    let ends = ends(header, rows)?;

    // Among numbered vertices a name is a slip of the hand, not one more vertex.
    let numbered = ends.iter().flatten().filter(|field| is_number(field)).count() >= rows.len();
    let mut edges = Vec::new();
    for (row, [u, v]) in rows.iter().zip(ends) {
        if numbered && !(is_number(u) && is_number(v)) {
            return Err(row.error("has a vertex that is not a whole number from 0 up, as the others are"));
        }
        let [u, v] = [u, v].map(|field| number(field).map_or(Vertex::Name(field), Vertex::Number));
        if u == v {
            return Err(row.error("joins a vertex to itself, so no check would protect that cell"));
        }
        edges.push([u, v]);
    }
    lookalikes(&edges).iter().for_each(warn);
    Ok(renumber(&edges))
}

/// Warnings of names that differ only in case or in the spelling of their characters. They may be meant as two vertices,
/// like `a` and `A`, so they stay apart.
fn lookalikes(edges: &[[Vertex; 2]]) -> Vec<String> {
    let mut spellings: BTreeMap<String, BTreeSet<&str>> = BTreeMap::new();
    for vertex in edges.iter().flatten() {
        if let Vertex::Name(name) = vertex {
            let plain = ComposingNormalizerBorrowed::new_nfkc().normalize(name).to_uppercase().to_lowercase();
            spellings.entry(plain.split_whitespace().collect()).or_default().insert(name);
        }
    }
    let warning = |names: BTreeSet<&str>| {
        let names = Vec::from_iter(names.iter().take(4).map(|name| format!("\"{name}\""))).join(" and ");
        format!(
            "{names} are different vertices, which differ only in case, spaces or Unicode form; if they are one, spell them alike"
        )
    };
    spellings.into_values().filter(|names| names.len() > 1).take(MAX_WARNINGS).map(warning).collect()
}

/// The two vertices of each row. Other columns are weights or attributes, which a code has no use for.
fn ends<'a>(header: Option<&Row>, rows: &[Row<'a>]) -> Result<Vec<[&'a str; 2]>, String> {
    let column = |names: [&str; 2]| {
        header?.fields.iter().position(|field| names.iter().any(|name| field.eq_ignore_ascii_case(name)))
    };
    let (u, v) = column(["source", "from"]).zip(column(["target", "to"])).unwrap_or((0, 1));
    let ends = |row: &Row<'a>| match (row.fields.get(u), row.fields.get(v)) {
        (Some(u), Some(v)) => Ok([*u, *v]),
        _ => Err(row.error("is not an edge: write two vertices, as in `0 1`, or start a comment with #")),
    };
    let ends = rows.iter().map(ends).collect::<Result<_, _>>()?;
    check_columns(header, rows)?;
    Ok(ends)
}

/// Refuses further columns that may be vertices, since dropping those would give another graph without a word.
fn check_columns(header: Option<&Row>, rows: &[Row]) -> Result<(), String> {
    let (wide, narrow): (Vec<&Row>, Vec<&Row>) = rows.iter().partition(|row| row.fields.len() > 2);
    let Some(first) = wide.first() else { return Ok(()) };
    if let Some(header) = header.filter(|header| wide.iter().all(|row| row.fields.len() > header.fields.len())) {
        return Err(
            header.error("names fewer columns than there are; name them all, the vertices `source` and `target`")
        );
    }
    // networkx leaves out a weight that an edge lacks. That is plain only where no weight is written like a vertex.
    let is_numbered =
        |row: &Row| row.fields.iter().enumerate().all(|(at, field)| field.parse::<u64>().is_ok() == (at < 2));
    let is_named =
        |row: &Row| row.fields.iter().enumerate().all(|(at, field)| field.parse::<f64>().is_ok() == (at >= 2));
    if !narrow.is_empty() && !rows.iter().all(is_numbered) && !rows.iter().all(is_named) {
        let odd = if narrow.len() < wide.len() { narrow[0] } else { first };
        return Err(odd.error("has another number of columns than the rest; give every edge a weight, or none"));
    }
    let pairs = || rows.iter().flat_map(|row| row.fields[1..].iter().map(|other| (row.fields[0], *other)));
    let listed: HashSet<_> = pairs().collect();
    if pairs().all(|(u, v)| u != v && listed.contains(&(v, u))) {
        return Err(first.error("lists the neighbours of a vertex; write one edge a line, as in `0 1`"));
    }
    Ok(())
}

/// The first row is a header if it has several names, none of which is a number or comes again.
fn split_header<'a, 'b>(rows: &'a [Row<'b>]) -> (Option<&'a Row<'b>>, &'a [Row<'b>]) {
    let Some((first, rest)) = rows.split_first() else { return (None, rows) };
    let mut is_vertex: HashMap<&str, bool> = first.fields.iter().map(|&field| (field, is_number(field))).collect();
    for &field in rest.iter().flat_map(|row| &row.fields) {
        is_vertex.entry(field).and_modify(|seen| *seen = true);
    }
    if first.fields.len() > 1 && !is_vertex.values().any(|&seen| seen) { (Some(first), rest) } else { (None, rows) }
}

/// Numbers the vertices in order. Vertex 0 stays at infinity; without one, the widest goes there.
fn renumber(edges: &[[Vertex; 2]]) -> Vec<(u32, u32)> {
    let mut degrees: BTreeMap<Vertex, usize> = BTreeMap::new();
    edges.iter().flatten().for_each(|&vertex| *degrees.entry(vertex).or_default() += 1);
    let widest = degrees.iter().rev().max_by_key(|&(&vertex, &degree)| (vertex == Vertex::Number(0), degree));
    let infinity = widest.map(|(&vertex, _)| vertex);
    let others = degrees.keys().copied().filter(|&vertex| Some(vertex) != infinity);
    let numbers: BTreeMap<Vertex, u32> = infinity.into_iter().chain(others).zip(0..).collect();
    edges.iter().map(|[u, v]| (numbers[u], numbers[v])).collect()
}
