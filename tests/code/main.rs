//! The codes: their mathematics, repair on every pattern of losses, and the commands that show them.

mod cli;
mod paper;
mod repair;
mod support;
