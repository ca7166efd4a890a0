//! What a drive says of its own health (SMART), as `smartctl --json` reports it.

use std::collections::BTreeMap;
use std::env;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::timed::Timed;
use crate::timeouts::SMARTCTL_TIMEOUT;

/// `mount` and cron leave these out of the path.
const SYSTEM_DIRECTORIES: [&str; 3] = ["/usr/local/sbin", "/usr/sbin", "/sbin"];
const MAX_OUTPUT_LEN: u64 = 1 << 20;
/// What smartctl is told to exit with if the drive has stopped. No failure of its own gives this code.
const ASLEEP: i32 = 3;

/// The ATA attributes that count bad sectors. They go by name, since smartctl renames those that a maker uses otherwise.
const ATA_SIGNS: [(&str, &str); 4] = [
    ("Reallocated_Sector_Ct", "reallocated_sectors"),
    ("Reported_Uncorrect", "uncorrected_errors"),
    ("Current_Pending_Sector", "pending_sectors"),
    ("Offline_Uncorrectable", "uncorrectable_sectors"),
];
/// The counts of NVMe and SCSI drives, by where they stand in the JSON.
const OTHER_SIGNS: [(&str, &str); 2] = [
    ("/nvme_smart_health_information_log/media_errors", "uncorrected_errors"),
    ("/scsi_grown_defect_list", "reallocated_sectors"),
];

/// One drive's report. Fields are only ever added.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Smart {
    /// Its name under `/dev`.
    pub device: String,
    /// When it was read, in seconds from 1970.
    pub checked: i64,
    /// The drive's own verdict, if it gives one.
    pub passed: Option<bool>,
    pub temperature_celsius: Option<i64>,
    pub power_on_hours: Option<u64>,
    /// The counts that foretell failure, by name. All are 0 on a sound drive.
    pub signs: BTreeMap<String, u64>,
}

pub enum SmartAnswer {
    Report(Smart),
    Asleep,
    /// The drive or its enclosure has no SMART, or smartctl has failed.
    Unavailable(String),
}

impl Smart {
    /// What foretells failure, each in a few words.
    pub fn findings(&self) -> Vec<String> {
        let verdict = (self.passed == Some(false)).then(|| "it has failed its own health check".into());
        let signs = self.signs.iter().filter(|(_, count)| **count > 0);
        verdict.into_iter().chain(signs.map(|(name, count)| format!("{}: {count}", name.replace('_', " ")))).collect()
    }

    /// A number that grows as the drive gets worse.
    pub fn severity(&self) -> u64 {
        self.signs.values().fold((self.passed == Some(false)).into(), |sum: u64, count| sum.saturating_add(*count))
    }

    /// The drive's exit code and its other errors do not matter, as long as some part of the report is there.
    fn parse(report: &Value, device: &str, checked: i64) -> Option<Smart> {
        let (number, mut signs) = (|path: &str| report.pointer(path)?.as_u64(), BTreeMap::new());
        if let Some(table) = report["ata_smart_attributes"]["table"].as_array() {
            for (attribute, name) in ATA_SIGNS {
                // The raw value may have other counts in its upper bytes, which the text puts after the first.
                let text =
                    table.iter().find(|row| row["name"] == attribute).and_then(|row| row["raw"]["string"].as_str());
                let count = text.and_then(|text| text.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok());
                signs.extend(count.map(|count| (name.into(), count)));
            }
            let is_failing = |row: &&Value| row["when_failed"] == "now" && row["flags"]["prefailure"] == true;
            signs.insert("failing_attributes".into(), table.iter().filter(is_failing).count() as u64);
        }
        signs.extend(OTHER_SIGNS.iter().filter_map(|(path, name)| Some((name.to_string(), number(path)?))));
        let warnings = number("/nvme_smart_health_information_log/critical_warning");
        signs.extend(warnings.map(|bits| ("critical_warnings".into(), bits.count_ones().into())));
        let passed = report["smart_status"]["passed"].as_bool();
        (passed.is_some() || !signs.is_empty()).then(|| Smart {
            device: device.into(),
            checked,
            passed,
            temperature_celsius: report["temperature"]["current"].as_i64(),
            power_on_hours: number("/power_on_time/hours"),
            signs,
        })
    }

    /// Asks the drive `/dev/{device}`. smartctl is told to leave it alone if it has stopped, but cannot tell that of
    /// every drive. So ask only one that is known to spin.
    pub fn ask(device: &str, now: i64) -> SmartAnswer {
        let Some(program) = find_smartctl() else {
            return SmartAnswer::Unavailable("smartctl is not installed".into());
        };
        match run(&program, device) {
            Ok((Some(ASLEEP), _)) => SmartAnswer::Asleep,
            Ok((_, report)) => Smart::parse(&report, device, now).map_or_else(
                || SmartAnswer::Unavailable(report["smartctl"]["messages"][0]["string"].to_string()),
                SmartAnswer::Report,
            ),
            Err(error) => SmartAnswer::Unavailable(error.to_string()),
        }
    }
}

fn find_smartctl() -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories =
        env::split_paths(&path).filter(|path| path.is_absolute()).chain(SYSTEM_DIRECTORIES.map(Into::into));
    directories.map(|directory| directory.join("smartctl")).find(|program| program.is_file())
}

/// smartctl's exit code, and what it has printed.
fn run(program: &Path, device: &str) -> io::Result<(Option<i32>, Value)> {
    let mut command = Command::new(program);
    command.args([
        "--json",
        &format!("--nocheck=standby,{ASLEEP}"),
        "--health",
        "--attributes",
        &format!("/dev/{device}"),
    ]);
    command.env_remove("NOTIFY_SOCKET").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let (mut child, mut output) = (command.spawn()?, Vec::new());
    let pipe = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
    let read = Timed::new(pipe, SMARTCTL_TIMEOUT).take(MAX_OUTPUT_LEN).read_to_end(&mut output);
    if read.is_err() {
        child.kill()?;
    }
    let code = child.wait()?.code();
    read.map(|_| (code, serde_json::from_slice(&output).unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn findings(report: Value) -> Option<String> {
        Smart::parse(&report, "sda", 0).map(|smart| smart.findings().join(", "))
    }

    /// ATA drives are tested with the real smartctl, in `tests/advice/risks.rs`.
    #[test]
    fn nvme_and_scsi_drives_are_understood() {
        let nvme = |warning: u8, errors: u64| {
            let log = json!({"critical_warning": warning, "media_errors": errors, "num_err_log_entries": 9});
            findings(json!({"smart_status": {"passed": warning == 0}, "nvme_smart_health_information_log": log}))
        };
        assert_eq!(nvme(0, 0).unwrap(), "");
        assert_eq!(
            nvme(5, 7).unwrap(),
            "it has failed its own health check, critical warnings: 2, uncorrected errors: 7"
        );
        let scsi = json!({"smart_status": {"passed": true}, "scsi_grown_defect_list": 12});
        assert_eq!(findings(scsi).unwrap(), "reallocated sectors: 12");
    }

    #[test]
    fn a_report_without_health_is_no_clean_bill() {
        let refusal = json!({"smartctl": {"messages": [{"string": "Unable to detect device type"}], "exit_status": 1}});
        for report in [refusal, Value::Null, json!([1]), json!({"ata_smart_attributes": 3, "smart_status": "fine"})] {
            assert_eq!(findings(report), None);
        }
    }
}
