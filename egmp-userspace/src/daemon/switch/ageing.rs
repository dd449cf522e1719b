//! The thread that deletes silent and flushed stations. A walk of a full address table takes too
//! long for the thread that runs the protocols.

use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::Result;
use egmp_common::{MAX_PORTS, PortId};

use crate::datapath::stations::Stations;

pub type Epochs = [u16; MAX_PORTS];

/// Send it the ports' epochs after each flush. It ends when the sender is dropped.
pub fn start(mut stations: Stations, ageing_time: Duration) -> Result<mpsc::Sender<Epochs>> {
    let (sender, flushes) = mpsc::channel::<Epochs>();
    thread::Builder::new().name("ageing".into()).spawn(move || {
        loop {
            let epochs = match flushes.recv_timeout(ageing_time / 8) {
                Ok(first) => Some(flushes.try_iter().last().unwrap_or(first)),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            stations.forget(|entry, silence| {
                // An entry may be newer than these epochs.
                let is_older = |epochs: Epochs| {
                    epochs[usize::from(entry.port as PortId)]
                        .wrapping_sub(entry.epoch)
                        .cast_signed()
                        > 0
                };
                silence >= ageing_time || epochs.is_some_and(is_older)
            });
        }
    })?;
    Ok(sender)
}
