//! What a frame says, in words and as JSON.

use std::{fmt, time::Duration};

use serde::Serialize;
use serde_json::{Map, Value, json};

#[derive(Serialize)]
pub struct Content {
    protocol: &'static str,
    message: Option<&'static str>,
    pub(super) malformed: Option<&'static str>,
    #[serde(flatten)]
    fields: Map<String, Value>,
    #[serde(skip)]
    words: String,
}

impl Content {
    /// A frame of which only the protocol is told.
    pub fn of(protocol: &'static str) -> Self {
        Self { protocol, message: None, malformed: None, fields: Map::new(), words: String::new() }
    }

    pub fn new(protocol: &'static str, message: &'static str) -> Self {
        Self { message: Some(message), ..Self::of(protocol) }
    }

    pub fn malformed(protocol: &'static str, fault: &'static str) -> Self {
        Self { malformed: Some(fault), ..Self::of(protocol) }
    }

    /// Adds a field, and the words that stand for it on a line.
    pub fn worded(mut self, key: &str, value: impl Serialize, words: &str) -> Self {
        self.fields.insert(key.into(), json!(value));
        if !words.is_empty() {
            self.words += if self.words.is_empty() { " " } else { ", " };
            self.words += words;
        }
        self
    }

    pub fn with(self, key: &str, value: impl Serialize + fmt::Display) -> Self {
        let words = format!("{} {value}", key.replace('_', " "));
        self.worded(key, value, &words)
    }

    pub fn with_list(self, key: &str, values: &[impl Serialize + fmt::Display]) -> Self {
        self.worded(key, values, listed(key, values).trim_start())
    }

    pub fn with_time(self, key: &str, time: Duration) -> Self {
        let words = format!("{} {}", key.replace('_', " "), timed(time));
        self.worded(&format!("{key}_seconds"), time.as_secs_f64(), &words)
    }

    /// Adds a list of objects, each with its words.
    pub fn with_parts(self, key: &str, parts: impl Iterator<Item = (Value, String)>) -> Self {
        let (values, words): (Vec<_>, Vec<_>) = parts.unzip();
        self.worded(key, values, &words.join("; "))
    }
}

/// A time in the units of the configuration file.
pub fn timed(time: Duration) -> String {
    if time.is_zero() { "0s".into() } else { format!("{time:?}").replace('µ', "u") }
}

/// A space, a label and a list, or nothing for an empty list.
pub fn listed(label: &str, values: &[impl fmt::Display]) -> String {
    let values = Vec::from_iter(values.iter().map(ToString::to_string));
    if values.is_empty() { String::new() } else { format!(" {label} [{}]", values.join(" ")) }
}

impl fmt::Display for Content {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.protocol.to_uppercase())?;
        self.message.iter().try_for_each(|message| write!(out, " {message}"))?;
        self.malformed.iter().try_for_each(|fault| write!(out, " malformed ({fault})"))?;
        if !self.words.is_empty() {
            write!(out, ":{}", self.words)?;
        }
        Ok(())
    }
}
