//! `peelfs code` and `peelfs plan`, run as a user runs them.

use std::process::{Command, Output};

use peelfs::code::Layout;
use serde_json::{Value, json};

fn run(line: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_peelfs")).args(line.split(' ')).output().unwrap()
}

fn stdout(line: &str) -> String {
    let output = run(line);
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn parsed(line: &str) -> Value {
    serde_json::from_str(&stdout(line)).unwrap()
}

fn assert_refused(line: &str, reason: &str) {
    let output = run(line);
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(2), 1), "{line}: {message}");
    assert!(message.contains(reason) && output.stdout.is_empty(), "{line}: {message}");
}

fn with_graph<T>(bytes: &[u8], act: impl Fn(&str) -> T) -> T {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    act(&format!("code --format json --graph {}", file.path().display()))
}

#[test]
fn json_describes_the_layout_that_a_pool_gets() {
    let layout = Layout::for_disks(9, Some(3), Some(3)).unwrap();
    let code = parsed("code --tolerate 3 --locality 3 --disks 9 --format json");
    assert_eq!(json!(["r", "t", "n", "k", "width"].map(|key| &code[key])), json!([3, 3, 128, 72, 8]));
    assert_eq!((&code["edges"], &code["slots"]), (&json!(layout.edges()), &json!(layout.slots())));
}

#[test]
fn text_shows_the_staircase_the_encoding_and_the_distance_from_the_bound() {
    let text = stdout("code --tolerate 4 --locality 6");
    for part in ["rate-optimal", "D0 7 x 7", "A1 7 x 42", "D1 42 x 42", "C 42 x 126", "42 of its 42 cells"] {
        assert!(text.contains(part), "{part} is not in {text}");
    }
    assert!(stdout("code --tolerate 4 --locality 3 --length 50").contains("dimension-optimal"));
    assert!(stdout("code --tolerate 4 --locality 3 --length 6").contains("2 short"));
    assert!(!stdout("code --tolerate 4 --locality 2").contains("optimal"));
}

#[test]
fn pictures_have_a_line_for_each_cell_and_a_colour_for_each_slot() {
    for (format, line, attribute) in [("svg", "<path", "stroke=\""), ("dot", " -- ", "color=\"")] {
        let picture = stdout(&format!("code --disks 14 --tolerate 4 --locality 4 --format {format}"));
        let lines = picture.lines().filter(|text| text.contains(line));
        let mut colours: Vec<&str> = lines.map(|text| &text.split(attribute).nth(1).unwrap()[..7]).collect();
        assert_eq!(colours.len(), 182);
        colours.sort_unstable();
        colours.dedup();
        assert_eq!(colours.len(), 14);
    }
}

#[test]
fn the_picture_in_the_docs_is_current() {
    assert_eq!(stdout("code --disks 6 --format svg"), include_str!("../../docs/layout.svg"));
}

#[test]
fn impossible_requests_say_what_would_work() {
    assert_refused("code --tolerate 3 --locality 3 --disks 7", "needs 8 disks, not 7; locality 2 or tolerance 2");
    assert_refused("code --tolerate 0 --locality 3", "from 1 to");
    assert_refused("code --tolerate 6 --locality 3 --construction moore", "it needs");
    assert_refused("code --tolerate 11 --locality 3 --construction general", "1059968 cells");
    assert_refused("plan --disks 1", "at least 2 disks");
    assert_refused("plan --disks 4 --tolerate 4", "tolerate at most 3");
    assert_refused("plan --disks 4 --locality 99999999999999", "from 1 to");
}

#[test]
fn a_graph_may_be_written_in_many_ways() {
    let plain = "0 1\n0 2\n0 3\n1 2\n1 3\n2 3\n";
    let expected = with_graph(plain.as_bytes(), parsed);
    assert_eq!(json!(["r", "t", "n", "k"].map(|key| &expected[key])), json!([2, 2, 6, 3]));
    let texts = [
        "\u{feff}from,to\r\n0,1\r\n0, 2\r\n\"0\",\"3\"\r\n,\r\n1,2\r\n1,3\r\n2,3",
        "# K4\n\nsource node\ttarget node\n0\t1 # first\n0\t2\n0\t3\n1\t2\n1\t3\n2\t3\n",
        "1;2\r1;3\r1;4\r2;3\r2;4\r3;4\r",
        "0.0e+00 1.0e+00\n0.0 2.0\n0 3\n1 2\n1 3\n2 3\n",
        "u v\na b\na c\na d\nb c\nb d\nc d\n",
        "0 10\n0 200\n0 3000000000000\n10 200\n10 3000000000000\n200 3000000000000\n",
    ];
    let utf16: Vec<u8> = format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in texts.map(str::as_bytes).into_iter().chain([&utf16[..]]) {
        assert_eq!(with_graph(bytes, parsed), expected, "{}", String::from_utf8_lossy(bytes));
    }
}

#[test]
fn weights_and_attributes_are_left_out() {
    let expected = with_graph(b"0 1\n0 2\n0 3\n1 2\n1 3\n2 3\n", parsed);
    for text in [
        // As networkx writes them.
        "0 1 {}\n0 2 {'weight': -0.5, 'color': '#f00, dark'}\n0 3 {}\n1 2 {}\n1 3 {}\n2 3 {}\n",
        "0,1,{'weight': 1, 'n': 0}\n0,2,{}\n0,3,{}\n1,2,{}\n1,3,{}\n2,3,{}\n",
        "0 1 1\n0 2 1\n0 3 2\n1 2 3\n1 3 5\n2 3 8\n",
        "0:1:0:red\n0:2:1:red\n0:3:2:red\n1:2:3:red\n1:3:4:red\n2:3:5:red\n",
        "0\t1\t-1.0\n0\t2\n0\t3\t0.0\n1\t2\t0.5\n1\t3\t1.0\n2\t3\t1.5\n",
        "a b 1\na c\na d 2\nb c 3\nb d 4\nc d 5\n",
        "(0, 0) (0, 1) {}\n(0, 0) (1, 0) {}\n(0, 0) (1, 1) {}\n(0, 1) (1, 0) {}\n(0, 1) (1, 1) {}\n(1, 0) (1, 1) {}\n",
        // As spreadsheets do.
        "u;v;weight\n0;1;0,5\n0;2;1\n0;3;1,5\n1;2;2\n1;3;2,5\n2;3;3\n",
        "id,source,target\n7,0,1\n8,0,2\n9,0,3\n10,1,2\n11,1,3\n12,2,3\n",
    ] {
        assert_eq!(with_graph(text.as_bytes(), parsed), expected, "{text}");
    }
}

#[test]
fn a_bad_graph_is_refused_with_its_line() {
    for (text, reason) in [
        ("0 1\n# note\n1 x\n2 0\n", "line 3"),
        ("0 x\n1 2\n2 0\n", "line 1"),
        ("0 1\r\n1 2 3\r\n", "line 2"),
        ("0 1\n1\n", "line 2"),
        ("0,1,1.0\n1,,2.0\n2,0,1.0\n", "line 2"),
        (",source,target\n0,1,2\n1,2,3\n2,3,1\n", "fewer columns"),
        ("0 1 2 3\n1 0 2 3\n2 0 1 3\n3 0 1 2\n", "neighbours"),
        ("0,1\n#N/A,2\n1,0\n", "line 2"),
        ("0 1\n1 2.5\n", "line 2"),
        ("0 1\n1 -2\n", "line 2"),
        ("0 1\n2 2\n", "line 2"),
        ("0 1\n1 2\n", "no cycle"),
        ("from,to\n", "no edges"),
        ("\0\x01\x02", "not text"),
        (&"0 1\n".repeat(100_001), "limit"),
    ] {
        with_graph(text.as_bytes(), |line| assert_refused(line, reason));
    }
}

#[test]
fn plan_marks_the_default_and_gives_reed_solomon_its_due() {
    let plan = parsed("plan --disks 8 --json");
    let choices = plan["choices"].as_array().unwrap();
    let defaults: Vec<&Value> = choices.iter().filter(|choice| choice["default"] == true).collect();
    assert_eq!(json!(defaults.iter().map(|choice| [&choice["t"], &choice["r"]]).collect::<Vec<_>>()), json!([[2, 6]]));
    let triple = choices.iter().find(|choice| choice["t"] == 3 && choice["r"] == 3).unwrap();
    assert_eq!((&triple["usable"], &triple["reed_solomon"]["usable"]), (&json!(0.5625), &json!(0.625)));
    assert_eq!(triple["reed_solomon"]["reads"], 5.0);
    assert_eq!(
        stdout("plan --disks 8").lines().filter(|line| line.starts_with('*') && line.contains("75%")).count(),
        1
    );
}

/// The choices of `plan` at the tolerance `t`, for disks of these sizes in GiB.
fn choices_for(sizes: &[u64], t: usize) -> Vec<Value> {
    let sizes = Vec::from_iter(sizes.iter().map(|size| format!("{size}G"))).join(",");
    parsed(&format!("plan --json --tolerate {t} --sizes {sizes}"))["choices"].as_array().unwrap().clone()
}

/// The GiB that fit if stripes have these layouts in these proportions, found by placing one after another.
fn place_stripes(sizes: &[u64], mix: &[(&Value, u32)]) -> f64 {
    let (mut rooms, mut data) = (Vec::from_iter(sizes.iter().map(|size| *size as f64)), 0.0);
    let step = rooms.iter().sum::<f64>() / 30_000.0;
    loop {
        for (layout, height) in mix.iter().map(|(layout, share)| (layout, f64::from(*share) * step)) {
            let [width, k, n] = ["width", "k", "n"].map(|field| layout[field].as_f64().unwrap());
            rooms.sort_by(|a, b| b.total_cmp(a));
            rooms[..width as usize].iter_mut().for_each(|room| *room -= height);
            if rooms[width as usize - 1] < 0.0 {
                return data;
            }
            data += height * width * k / n;
        }
    }
}

#[test]
fn mixed_sizes_hold_what_the_best_mix_of_layouts_would() {
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..60 {
        let (t, disks) = match round % 6 {
            0 | 1 => (1, rng.usize(2..=8)),
            2 | 3 => (2, rng.usize(3..=8)),
            4 => (3, rng.usize(4..=9)),
            _ => (4, rng.usize(5..=12)),
        };
        let mut sizes = Vec::from_iter((0..disks).map(|_| if rng.bool() { 16_000 } else { rng.u64(500..20_000) }));
        sizes.sort_unstable();
        let choices = choices_for(&sizes, t);
        let chosen = choices.iter().find(|choice| choice["default"] == true).unwrap();
        let holds = chosen["usable_bytes"].as_f64().unwrap() / f64::from(1 << 30);
        let bound = sizes[..disks - t].iter().sum::<u64>() as f64;
        let shares =
            (0..=10).flat_map(|first| (0..=10 - first).map(move |second| [first, second, 10 - first - second]));
        let mixed = |shares: [u32; 3]| match Vec::from_iter(choices.iter().zip(shares).filter(|(_, share)| *share > 0))
        {
            mix if mix.is_empty() => 0.0,
            mix => place_stripes(&sizes, &mix),
        };
        let best = if t <= 2 { bound } else { shares.map(mixed).fold(0.0, f64::max) };
        assert!(holds <= bound && holds >= 0.97 * best, "{holds} of {best} on {sizes:?} at t = {t}");
    }
}

#[test]
fn plan_sets_the_peers_beside_mixed_sizes() {
    let plan = parsed("plan --json --sizes 4TB,8TB,12TB,16TB,16TB,16TB");
    let chosen = plan["choices"].as_array().unwrap().iter().find(|choice| choice["default"] == true).unwrap();
    let terabytes = |field: &str| chosen[field].as_f64().unwrap() / 1e12;
    assert_eq!([terabytes("snapraid_bytes"), terabytes("raidz_bytes")], [40.0, 16.0]);
    assert!((39.8..40.0).contains(&terabytes("usable_bytes")));
    let text = stdout("plan --sizes 4T,8T,12T,16T,16T,16T");
    assert!(
        ["SnapRAID  40.0 TiB", "raidz2    16.0 TiB", "4 data + 2 parity"].iter().all(|part| text.contains(part)),
        "{text}"
    );
    assert_eq!(parsed("plan --json --tolerate 0 --sizes 1T")["choices"][0]["width"], 1);
    assert!(run("plan --sizes 4T,large").status.code() == Some(2));
}

#[test]
fn plan_counts_the_losses_of_one_more_that_are_survived() {
    // The Petersen graph has 12 pentagons among its 3003 sets of five edges.
    let petersen = &parsed("plan --disks 15 --tolerate 4 --locality 2 --json")["choices"][0];
    assert!((petersen["survival"].as_f64().unwrap() - 2991.0 / 3003.0).abs() < 1e-12);
    // K(7,7) has 441 squares among its 211876 sets of four, which are too many to try.
    let bipartite = &parsed("plan --disks 49 --tolerate 3 --locality 6 --json")["choices"][0];
    assert_eq!(bipartite["survival_sampled"], true);
    assert!((bipartite["survival"].as_f64().unwrap() - (1.0 - 441.0 / 211_876.0)).abs() < 0.001);
}

#[test]
fn directories_on_one_filesystem_share_its_space() {
    let root = tempfile::tempdir().unwrap();
    let disk = |name: &str| root.path().join(name).display().to_string();
    let plan = parsed(&format!("plan --json {}", ["a", "b", "c", "d"].map(disk).join(":")));
    let space = nix::sys::statvfs::statvfs(root.path()).unwrap();
    let free = plan["free_bytes"].as_u64().unwrap();
    assert!(free > 0 && free <= space.blocks() * space.fragment_size());
    let default = plan["choices"].as_array().unwrap().iter().find(|choice| choice["default"] == true).unwrap();
    assert!((default["usable"].as_f64().unwrap() - 0.5).abs() < 0.01);
    assert_eq!(root.path().read_dir().unwrap().count(), 0);

    assert_refused(&format!("plan {} {}", disk("a"), disk("./a")), "twice");
    assert_refused(&format!("plan {} {}", disk("a"), disk("b/c")), "not a directory");
}

#[test]
fn plan_takes_a_bucket_at_its_size() {
    assert_eq!(parsed("plan --json s3://a?size=1T:s3://p@b/c?size=2T")["free_bytes"], 3u64 << 40);
    assert_refused("plan s3://a?size=1T s3://b", "s3://BUCKET?size=2T");
}
