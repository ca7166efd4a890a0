//! The page in Chromium, through a failure and a rebuild.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::json;

use super::browser::Browser;
use super::{HOSTILE_NAME_SHOWN, hostile_name};
use crate::common::*;

/// The least contrast between any text and what lies behind it, as WCAG defines that.
const CONTRAST: &str = r#"(() => {
    const channel = (value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4);
    const light = (colour) => [0.2126, 0.7152, 0.0722].reduce((sum, weight, at) => sum + weight * channel(colour.match(/[\d.]+/g)[at] / 255), 0.05);
    const behind = (part) => (colour => (colour === "rgba(0, 0, 0, 0)" ? behind(part.parentElement) : colour))(getComputedStyle(part).backgroundColor);
    const texts = [...document.querySelectorAll("body *")].filter((part) => [...part.childNodes].some((node) => node.data?.trim()));
    const ratios = texts.map((part) => light(getComputedStyle(part).color) / light(behind(part)));
    return Math.min(...ratios.map((ratio) => Math.max(ratio, 1 / ratio)));
})()"#;

/// The list of disks as it is drawn for a drive that has a nameplate and SMART, which none has that a test can make.
const WITH_A_REAL_DRIVE: &str = r#"(async () => {
    const [[{ report }], { showDisks }] = [await (await fetch("api/pools")).json(), await import("./health.js")];
    const smart = { device: "sda", checked: 0, passed: true, temperature_celsius: 36, power_on_hours: 48, signs: { pending_sectors: 8 } };
    Object.assign(report.status.disks[0], { drives: [{ model: "<Model>", serial: "S1" }], smart: [smart] });
    showDisks(report);
    return document.querySelector(".about").innerText;
})()"#;

/// Checks the page as it is now on a phone and on a desktop, in light and in dark.
#[track_caller]
fn reads_well(browser: &mut Browser) {
    let mut backgrounds = Vec::new();
    for (width, scheme) in [(340, "dark"), (1280, "light")] {
        let screen = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500});
        browser.call("Emulation.setDeviceMetricsOverride", screen);
        browser.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
        browser.until(&format!("innerWidth === {width} && document.documentElement.scrollWidth <= {width}"));
        assert!(browser.value(CONTRAST).as_f64().unwrap() >= 4.5, "{scheme}");
        backgrounds.push(browser.value("getComputedStyle(document.body).backgroundColor"));
    }
    assert_ne!(backgrounds[0], backgrounds[1]);
}

/// Moves the focus on with the Tab key to the next disk of the graph, and chooses that.
fn choose_next_disk(browser: &mut Browser) {
    eventually("the keyboard reaches a disk", || {
        browser.press("Tab");
        browser.value("document.activeElement.matches('#choices button:focus-visible')") == true
    });
    browser.press("Enter");
    browser.until("document.activeElement.ariaPressed === 'true'");
}

#[test]
#[ignore = "needs root and Chromium: run tests/full"]
fn the_page_follows_a_failure_and_a_rebuild() {
    let mut rig = Rig::bare(6);
    rig.disks[5] = rig.mnt.with_file_name(hostile_name());
    rig.tmpfs(&rig.disks[0], 256);
    rig.create(&[]).ok();
    rig.mount("");
    let web = Web::of(&rig, &[]);
    fs::create_dir(rig.file(hostile_name())).unwrap();
    (0..12).for_each(|file| write_synced(&rig.file(hostile_name()).join(file.to_string()), &noise(file, 2 * MIB)));
    rig.peelfs(["snapshot", "create", "mnt", "<b>one"]).ok();
    let origin = format!("http://{}/", web.address);
    let browser = &mut Browser::open(&rig, &origin);

    browser.shows("verdict", "Healthy\n\n2 disks may fail");
    ["disks", "folders", "choices"].iter().for_each(|part| browser.shows(part, HOSTILE_NAME_SHOWN));
    browser.shows("folders", "24.0 MiB");
    browser.shows("snapshots", "<b>one");
    browser.shows("disks", "free of 256.0 MiB");
    assert_eq!(
        browser.value(WITH_A_REAL_DRIVE),
        "<Model>, serial S1\n\nSMART pending sectors: 8 · 36 °C · run for 2 days"
    );
    browser.shows("failures", "No disk has failed");
    browser.until(
        "['#rate .users', '#latency .line'].every((shape) => document.querySelector(shape).getAttribute('d') !== '')",
    );

    browser.shows("backups", "This pool has none");
    let target = Rig::mounted(2);
    rig.peelfs(["backup".as_ref(), "mnt".as_ref(), target.mnt.as_os_str()]).ok();
    browser.shows("backups", &format!("To {}\nsucceeded", target.mnt.display()));
    browser.shows("backups", "and sent 24.");

    (0..2).for_each(|_| choose_next_disk(browser));
    browser.shows("outcome", "Nothing would be lost. Without 2 disks, 6 cells");
    browser.until("['ol.steps li', '.graph .mark'].every((step) => document.querySelectorAll(step).length === 6)");
    choose_next_disk(browser);
    browser.shows("outcome", "Data would be lost");
    browser.shows("peeling", "since they lie on a cycle");
    reads_well(browser);

    rig.destroy(2);
    browser.shows("verdict", "Degraded\n\n1 more disk may fail");
    browser.shows("advice", "peelfs disk replace");
    browser.shows("failures", "d2 went missing");
    reads_well(browser);
    let gate = Gate::new(&rig, &rig.disks[0], |call| if call.shard < 8 { Verdict::Pass } else { Verdict::Hold });
    let replace = rig.start(&["disk", "replace", "mnt", "d2", "d6"]);
    browser.until(r"/Replace \d+% of .* left/s.test(document.querySelector('.job').innerText)");
    browser.until("document.querySelector('#rate .rebuild').getAttribute('d') !== ''");
    drop(gate);
    replace.finish().ok();
    browser.shows("verdict", "Healthy");
    browser.shows("failures", "over after");
    browser.shows("failures", "Reed–Solomon would have read 24.");
    browser.until(
        "document.querySelectorAll('.helper').length >= 4 && document.querySelectorAll('.helper .bar').length >= 8",
    );
    reads_well(browser);

    target.peelfs(["promote", "mnt"]).ok();
    write_synced(&target.file("its own"), b"in the way");
    rig.peelfs(["backup".as_ref(), "mnt".as_ref(), target.mnt.as_os_str()]).exits(1);
    browser.shows("backups", "failed");
    browser.shows("backups", "The target has files of its own");
    browser.shows("verdict", "not happening: backup");

    assert_eq!(browser.value("document.querySelectorAll('main img, bdi b').length"), 0);
    assert!(
        browser
            .events("Network.requestWillBeSent")
            .all(|sent| sent["request"]["url"].as_str().unwrap().starts_with(&origin))
    );
    for trouble in ["Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded"] {
        assert_eq!(browser.events(trouble).next(), None);
    }

    rig.kill(Signal::SIGKILL);
    browser.shows("verdict", "The daemon has gone");
    assert_eq!(browser.value("/online|may fail/.test(document.title + document.body.innerText)"), false);
    rig.disks[2] = rig.path("d6");
    rig.mount("");
    browser.shows("verdict", "2 more disks may fail");
    drop(web);
    browser.shows("verdict", "The server has gone");
}
