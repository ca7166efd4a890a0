//! What can go wrong, and the limits past which a request is refused.

/// The most cells in a code.
pub const MAX_CELLS: usize = 1_000_000;

/// The largest locality r and the largest tolerance t.
pub(super) const MAX_PARAMETER: usize = 1024;

/// Why a layout could not be made, trusted or decoded. Each message is one line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No layout answers the request. The message says what would work.
    #[error("{0}")]
    Impossible(String),
    /// The request is past a limit. The message gives the size and the limit.
    #[error("{0}")]
    TooLarge(String),
    /// The parts given do not make a layout.
    #[error("invalid layout: {0}")]
    Invalid(String),
    /// The layout does not survive as many losses as it claims.
    #[error("the layout does not survive the loss of slots {}", .0.iter().map(usize::to_string).collect::<Vec<_>>().join(", "))]
    Fragile(Vec<usize>),
    /// These cells lie on cycles of lost cells, so nothing can recover them.
    #[error("{} lost cells cannot be recovered", .0.len())]
    Unrecoverable(Vec<u32>),
}

pub(super) fn check_parameters(r: usize, t: usize) -> Result<(), Error> {
    for (name, value) in [("tolerance", t), ("locality", r)] {
        if !(1..=MAX_PARAMETER).contains(&value) {
            return Err(Error::Impossible(format!("the {name} must be from 1 to {MAX_PARAMETER}, not {value}")));
        }
    }
    Ok(())
}
