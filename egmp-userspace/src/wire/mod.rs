//! Bytes to typed messages and back, one file for each format.

pub mod bpdu;
pub mod egmp;
pub mod esl;
pub mod ethernet;
pub mod garp;
pub mod http;
pub mod ip;
pub mod membership;
pub mod pim;
pub mod rgmp;
pub mod rpc;
pub mod vlmp;
