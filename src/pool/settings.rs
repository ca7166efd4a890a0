//! The settings that a pool remembers, and putting them into effect.
//!
//! A value comes from the mount's options, or else from the pool, or else it is the default. The pool stores each as it was
//! typed, so one that a later release has added is kept, and passed over.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::{POOL_SETTINGS, PoolOptions, PoolSetting, Schedule, SettingValues, Watcher};
use crate::error::Result;
use crate::fs::{Fs, Ino, SettingChanges};
use crate::meta::{Key, Table};
use crate::store::{Committer, Need, Store, Transactions, Writer};
use crate::text::printable;
use crate::upkeep::{Duty, Policy, Upkeep};

/// Where the value of a pool's setting comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SettingSource {
    Default,
    Pool,
    Mount,
}

pub struct Settings {
    fs: Arc<Fs>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    upkeep: Arc<Upkeep>,
    watcher: Arc<Watcher>,
    overrides: BTreeMap<String, String>,
    /// It is held while new values are worked out and handed on, so that the last change is the one in force.
    defaults: Mutex<SettingValues>,
    /// It is locked last.
    in_force: Mutex<SettingValues>,
    unusable: Arc<UnusableSetting>,
    /// Whether the last mount had alerts and this one has none.
    has_lost_alerts: AtomicBool,
}

/// What is the matter with a stored value that this machine cannot use, if there is one.
#[derive(Default)]
struct UnusableSetting(Mutex<Option<String>>);

impl Duty for UnusableSetting {
    fn lapse(&self) -> Option<String> {
        self.0.lock().clone()
    }
}

fn key(name: &str) -> Key {
    Table::Setting.key().name(name.as_bytes())
}

impl Settings {
    pub(super) fn load(
        store: &Store,
        fs: Arc<Fs>,
        upkeep: Arc<Upkeep>,
        watcher: Arc<Watcher>,
        options: &PoolOptions,
    ) -> Result<Settings> {
        let (codec, io_timeout) = (options.store.codec, options.timing.timeout);
        let defaults = SettingValues { codec, io_timeout, ..SettingValues::default() };
        let settings = Settings {
            fs,
            writer: store.writer.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            upkeep,
            watcher,
            overrides: options.overrides.clone(),
            in_force: Mutex::new(defaults.clone()),
            defaults: Mutex::new(defaults),
            unusable: Arc::default(),
            has_lost_alerts: AtomicBool::new(false),
        };
        settings.upkeep.duties.add("setting", settings.unusable.clone());
        settings.refresh().map(|()| settings)
    }

    /// The value of a setting as it was typed, and where it comes from.
    pub fn get(&self, setting: &PoolSetting) -> Result<(String, SettingSource)> {
        if let Some(text) = self.overrides.get(setting.name) {
            return Ok((text.clone(), SettingSource::Mount));
        }
        let stored: Option<Vec<u8>> = self.transactions.view().tree().get(&key(setting.name))?;
        let stored = stored.map(|text| (String::from_utf8_lossy(&text).into(), SettingSource::Pool));
        Ok(stored.unwrap_or_else(|| (setting.default.into(), SettingSource::Default)))
    }

    /// Durably stores values that [`POOL_SETTINGS`] accept, and puts them into effect unless the mount overrides them.
    pub fn set(&self, changes: &SettingChanges) -> Result<()> {
        self.transactions.run(Need::Record, |txn| {
            for (name, value) in changes {
                match value {
                    Some(value) => txn.tree().put(key(name), value),
                    None => txn.tree().delete(key(name)),
                }
            }
            Ok(())
        })?;
        // A commit that fails is tried again, so the values are the pool's either way.
        self.committer.commit().and(self.refresh())
    }

    pub fn in_force(&self) -> SettingValues {
        self.in_force.lock().clone()
    }

    pub(super) fn commit_interval(&self) -> Duration {
        self.in_force.lock().schedule.commit
    }

    /// Takes `schedule` for whatever neither the mount nor the pool has a value of.
    pub(super) fn set_default_schedule(&self, schedule: Schedule) -> Result<()> {
        self.defaults.lock().schedule = schedule;
        self.refresh()
    }

    fn refresh(&self) -> Result<()> {
        let defaults = self.defaults.lock();
        let (mut values, mut unusable) = (defaults.clone(), None);
        for setting in &POOL_SETTINGS {
            let (text, source) = self.get(setting)?;
            if source != SettingSource::Default && (setting.apply)(&mut values, &text).is_none() {
                let (name, text, choices) = (setting.name, printable(&text), setting.choices);
                unusable = Some(format!("the pool's setting {name}={text} has no effect here; set it to {choices}"));
            }
        }
        *self.unusable.0.lock() = unusable;
        let before = std::mem::replace(&mut *self.in_force.lock(), values.clone());
        if values.io_timeout != before.io_timeout {
            self.watcher.set_timeout(values.io_timeout);
            self.committer.set_index_timeout(values.io_timeout);
        }
        self.writer.set_codec(values.codec);
        self.fs.set_snapshots_private(values.are_snapshots_private);
        let born = self.fs.inode(Ino::ROOT).ok().map(|root| root.born.seconds);
        let Schedule { scrub, scrubs_buckets, rebuild_after, keep, .. } = values.schedule;
        let SettingValues { timezone, gathers_files, gather_after, .. } = values;
        self.upkeep.set_policy(Policy {
            scrub,
            scrubs_buckets,
            born,
            rebuild_after,
            keep,
            timezone,
            gathers_files,
            gather_after,
        });
        Ok(())
    }

    /// Remembers whether this mount has a program for alerts, so that the next can tell if it has been forgotten. The program
    /// itself is not stored.
    pub fn note_alerts(&self, has_alerts: bool) {
        let had_alerts = self.transactions.view().tree().has_any(&Table::Alerts.key()) == Ok(true);
        self.has_lost_alerts.store(had_alerts && !has_alerts, Relaxed);
        if had_alerts != has_alerts {
            // If the pool cannot be written, the next mount compares itself with an earlier one.
            let _ = self
                .transactions
                .run(Need::Record, |txn| {
                    txn.tree().set(Table::Alerts.key(), has_alerts.then(Vec::new));
                    Ok(())
                })
                .and_then(|()| self.committer.commit());
        }
    }

    pub fn alerts_warning(&self) -> Option<String> {
        self.has_lost_alerts.load(Relaxed).then(|| {
            "the last mount had alerts, and this one has none; mount the pool with -o on_event=PROGRAM to get them"
                .into()
        })
    }
}
