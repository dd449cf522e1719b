//! What the eBPF programs and the daemon share: map layouts and the forwarding decision.
//!
//! Everything here also compiles for the host, where simulations run the same decision.

#![no_std]

pub mod counters;
pub mod decision;
pub mod delivery;
mod mac;
pub mod maps;
pub mod packet;
mod port_set;
pub mod routing;
pub mod traffic;
pub mod vlan;

pub use mac::{Mac, ParseMacError};
pub use port_set::{MAX_PORTS, PortId, PortSet};
