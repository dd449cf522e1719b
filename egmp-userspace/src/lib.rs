//! The parts of the `egmp` program. This library exists for the binary, its tests and its
//! benchmark; it is not an interface for other programs.
//!
//! A control frame travels one way: [`datapath`], [`wire`], [`protocol`], [`forwarding`], maps.

pub mod cli;
pub mod config;
pub mod daemon;
pub mod datapath;
pub mod decode;
pub mod forwarding;
pub mod lab;
pub mod protocol;
pub mod switch;
pub mod view;
pub mod wire;
