//! Chromium without a window, driven over its DevTools protocol on a pair of pipes.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::common::*;

/// It resolves no name, so it can reach nothing but the page.
const START: &str = "exec chromium --headless --no-sandbox --disable-gpu --disable-background-networking \
    --disable-component-update --disable-crash-reporter --disable-sync --no-first-run --no-proxy-server \
    --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --user-data-dir=\"$HOME\" --remote-debugging-pipe \
    about:blank 3<&0 4>&1 < /dev/null &> /dev/null";

pub struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    session: Option<String>,
    calls: u64,
    /// All that it has told without being asked.
    events: Vec<Value>,
}

impl Browser {
    pub fn open(rig: &Rig, url: &str) -> Browser {
        let (mut command, home) = (Command::new("bash"), rig.path("browser"));
        std::fs::create_dir(&home).unwrap();
        command.args(["-c", START]).env("HOME", &home).env("TMPDIR", &home).process_group(0);
        let mut process = confine(&mut command).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Browser { process, answers, session: None, calls: 0, events: Vec::new() };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attached = browser.call("Target.attachToTarget", json!({"targetId": tab["targetId"], "flatten": true}));
        browser.session = attached["sessionId"].as_str().map(Into::into);
        ["Network", "Runtime", "Log"]
            .iter()
            .for_each(|domain| drop(browser.call(&format!("{domain}.enable"), json!({}))));
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({"id": self.calls, "method": method, "params": params});
        self.session.iter().for_each(|session| request["sessionId"] = json!(session));
        self.process.stdin.as_mut().unwrap().write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let text = (&mut self.answers).split(0).next().expect("Chromium runs").unwrap();
            let mut message: Value = serde_json::from_slice(&text).unwrap();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    /// The value of a JavaScript expression, or null if it throws.
    pub fn value(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true, "awaitPromise": true}))["result"]["value"].take()
    }

    #[track_caller]
    pub fn until(&mut self, condition: &str) {
        eventually(condition, || self.value(condition) == true);
    }

    /// Waits until the element `id` can be seen, and has `words`.
    #[track_caller]
    pub fn shows(&mut self, id: &str, words: &str) {
        self.until(&format!(
            "(part => part.checkVisibility() && part.innerText.includes({}))(document.getElementById('{id}'))",
            json!(words)
        ));
    }

    /// Presses `Tab` or `Enter`.
    pub fn press(&mut self, key: &str) {
        let (code, text) = if key == "Tab" { (9, "") } else { (13, "\r") };
        for kind in ["keyDown", "keyUp"] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({"type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text}),
            );
        }
    }

    /// The parameters of each event of this kind so far.
    pub fn events(&self, method: &str) -> impl Iterator<Item = &Value> {
        self.events.iter().filter(move |event| event["method"] == method).map(|event| &event["params"])
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It has a group of its own, and has not been waited for, so the id is still its own.
        let _ = killpg(Pid::from_raw(self.process.id() as i32), Signal::SIGKILL);
        let _ = self.process.wait();
    }
}
