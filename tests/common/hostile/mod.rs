//! What is done with hostile input, by the fuzz targets and by the property tests alike.
//!
//! Each target has `run`, which panics on a fault, and `seeds`, which are valid inputs.

pub mod bridge;
pub mod capture;
pub mod config;
pub mod egmp;
pub mod esl;
pub mod http;
pub mod ip;
pub mod request;
pub mod rig;
pub mod router;
pub mod script;
pub mod vlmp;
