//! One state machine for each protocol. None has a socket or a clock: frames, the time and
//! randomness are arguments, and frames to send and table changes are results.

pub mod egmp;
mod rate;

pub use rate::TokenBucket;
