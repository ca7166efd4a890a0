//! The alert rules and the dashboard of `monitoring/`, with the real Prometheus.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::common::*;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
const TOOLS: &str = concat!("PATH=$PATH:'", env!("CARGO_MANIFEST_DIR"), "/target/tools'");
const RULES: &str = include_str!("../../../monitoring/alerts.yml");
const DASHBOARD: &str = include_str!("../../../monitoring/grafana-dashboard.json");

#[test]
#[ignore = "needs promtool: run tests/full"]
fn each_alert_rule_passes_its_test() {
    for alert in RULES.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(include_str!("alerts.test.yml").contains(&format!("- alertname: {alert}\n")), "{alert} has no test");
    }
    sh(Path::new(PROJECT), &format!("{TOOLS} promtool test rules tests/mounted/watching/alerts.test.yml"));
}

/// A Prometheus that scrapes a page, on a port of the kernel's choice.
struct Prometheus {
    _process: Started,
    address: String,
}

impl Prometheus {
    fn start(rig: &Rig, web: &Web) -> Prometheus {
        let config = format!(
            "global: {{scrape_interval: 1s, evaluation_interval: 1s}}\nrule_files: ['{PROJECT}/monitoring/alerts.yml']\n\
             scrape_configs: [{{job_name: peelfs, static_configs: [{{targets: ['{}']}}]}}]",
            web.address
        );
        fs::write(rig.path("prometheus.yml"), config).unwrap();
        let flags = "--config.file=prometheus.yml --storage.tsdb.path=series --web.listen-address=127.0.0.1:0";
        let script = format!("{TOOLS} exec prometheus {flags} 2> prometheus.log");
        let (process, mut address) =
            (Started::new(Command::new("bash").args(["-c", &script]).current_dir(rig.path(""))), None);
        eventually("Prometheus listens", || {
            let log = fs::read_to_string(rig.path("prometheus.log")).unwrap_or_default();
            address = log
                .split("\"Listening on\" address=")
                .nth(1)
                .and_then(|rest| Some(rest.split_once('\n')?.0.to_owned()));
            address.is_some()
        });
        Prometheus { _process: process, address: address.unwrap() }
    }

    /// Waits until `query` has a result, and returns that. Prometheus must take it for valid.
    #[track_caller]
    fn query(&self, query: &str) -> Vec<Value> {
        let (encoded, mut results) =
            (Vec::from_iter(query.bytes().map(|byte| format!("%{byte:02x}"))).concat(), Vec::new());
        eventually(query, || {
            let answer = http(&self.address, &format!("GET /api/v1/query?query={encoded} HTTP/1.0")).unwrap();
            assert!([200, 503].contains(&answer.code), "{query}: {answer:?}");
            let json: Value = serde_json::from_str(&answer.body).unwrap_or_default();
            results = json["data"]["result"].as_array().cloned().unwrap_or_default();
            !results.is_empty()
        });
        results
    }
}

#[test]
#[ignore = "needs root and Prometheus: run tests/full"]
fn every_query_of_the_dashboard_and_the_rules_finds_its_metrics() {
    let mut rig = Rig::bare(4);
    rig.disks[3] = rig.mnt.with_file_name(super::hostile_name());
    rig.ext4(&rig.disks[0], 128);
    // So that the metrics of SMART and of a lapse are there too.
    fs::create_dir(rig.path("bin")).unwrap();
    fs::write(rig.path("bin/smartctl"), "#!/bin/sh\necho '{\"scsi_grown_defect_list\": 2}'").unwrap();
    sh(&rig.path("bin"), "chmod +x smartctl");
    rig.env.insert("PATH", format!("{}:/usr/bin:/bin", rig.path("bin").display()));
    rig.create(&[]).ok();
    rig.mount("on_event=/bin/false,io_timeout=5m");
    let web = Web::of(&rig, &[]);
    let prometheus = Prometheus::start(&rig, &web);
    write_synced(&rig.file("a"), &noise(1, 4 * MIB));
    let target = Rig::mounted(2);
    rig.peelfs(["backup".as_ref(), "mnt".as_ref(), target.mnt.as_os_str()]).ok();
    rig.peelfs(["scrub", "mnt"]);
    prometheus.query("peelfs_disk_stalls_total");
    let _gate = Gate::new(&rig, &rig.disks[0], |_| Verdict::Hold);
    rig.peelfs(["scrub", "mnt", "--detach"]).ok();

    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let queries = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let filled = |query: &str| {
        query
            .replace("$instance", &web.address)
            .replace("$pool", rig.mnt.to_str().unwrap())
            .replace("$__rate_interval", "1m")
    };
    let results = Vec::from_iter(queries.map(|target| prometheus.query(&filled(target["expr"].as_str().unwrap()))));
    assert!(results.len() >= 20);
    for variable in &dashboard["templating"]["list"].as_array().unwrap()[1..] {
        let arguments =
            variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap().trim_end_matches(')');
        let (series, label) = arguments.rsplit_once(", ").unwrap();
        assert_eq!(
            prometheus.query(&filled(series))[0]["metric"][label],
            filled(&format!("${}", variable["name"].as_str().unwrap()))
        );
    }
    let words = RULES.split(|character: char| !character.is_alphanumeric() && character != '_');
    BTreeSet::from_iter(words.filter(|word| word.starts_with("peelfs_")))
        .iter()
        .for_each(|metric| drop(prometheus.query(metric)));
    for alert in ["PeelfsDiskStalled", "PeelfsDiskFailing"] {
        prometheus.query(&format!("ALERTS{{alertname='{alert}', alertstate='firing', path=~'.*/d0'}}"));
    }
    fs::write(rig.path("metrics"), web.get("/metrics").body).unwrap();
    sh(&rig.path(""), &format!("{TOOLS} promtool check metrics < metrics"));
}
