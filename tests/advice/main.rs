//! The operator is never misled: whatever the program tells them to do is followed here, to a healthy pool.

mod actions;
mod attendance;
mod backups;
mod census;
mod changes;
mod codes;
#[path = "../common/mod.rs"]
mod common;
mod damage;
mod import;
mod jobs;
mod keys;
mod limits;
mod machine;
mod mounting;
mod operator;
mod overview;
mod remedies;
mod risks;
mod script;
mod settings;
mod snapshots;
mod strangers;
mod waits;
mod watching;
mod zombie;

/// Makes a test of each scenario, and does not compile unless every variant of the type has one.
#[macro_export]
macro_rules! scenarios {
    ($type:ty: $($variant:pat => [$($scenario:ident),*],)+) => {
        const _: fn($type) = |kind| match kind { $($variant => ()),+ };
        mod follow {
            use super::*;
            $($(
                #[test]
                fn $scenario() {
                    let followed = super::$scenario();
                    assert!(followed.iter().any(|kind| matches!(kind, $variant)), "only {followed:?} came up");
                }
            )*)+
        }
    };
}
