//! Codes as graphs.
