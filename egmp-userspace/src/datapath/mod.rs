//! Everything that talks to the kernel: programs, maps, interfaces and sockets.

mod bpf;
pub mod egress_filter;
pub mod ethtool;
pub mod events;
mod generation;
pub mod interfaces;
pub mod legacy;
pub mod link;
pub mod listening;
pub mod lock;
mod maps;
pub mod mark;
pub mod multicast_routes;
pub mod netlink;
pub mod packet;
mod port_sets;
pub mod ports;
pub mod privileges;
mod programs;
pub mod routes;
pub mod stations;
pub mod unicast;
pub mod xdp_features;

pub use self::{
    maps::KernelMaps,
    programs::{Loaded, Programs, load},
};
