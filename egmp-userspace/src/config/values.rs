//! Single values in the file, and mistakes that point at one.

use std::{fmt::Display, ops::RangeInclusive, time::Duration};

use egmp_common::{Mac, decision::is_link_local};
use toml::Spanned;

pub struct Problem {
    /// Where in the text it lies.
    pub offset: usize,
    pub message: String,
}

pub type Result<T> = std::result::Result<T, Problem>;

pub fn problem<T>(at: &Spanned<T>, message: impl Display) -> Problem {
    Problem { offset: at.span().start, message: message.to_string() }
}

pub fn number<T: TryFrom<i64>>(
    key: &str,
    value: &Option<Spanned<i64>>,
    range: RangeInclusive<i64>,
) -> Result<Option<T>> {
    let Some(at) = value else { return Ok(None) };
    let number = range.contains(at.get_ref()).then(|| T::try_from(*at.get_ref()).ok()).flatten();
    number.map(Some).ok_or_else(|| {
        problem(at, format!("{key} must be from {} to {}", range.start(), range.end()))
    })
}

/// humantime panics on some sums that overflow, so it gets one term at a time.
pub fn parse_time(mut text: &str) -> Option<Duration> {
    let mut sum = Duration::ZERO;
    loop {
        let unit = text.find(char::is_alphabetic).unwrap_or(text.len());
        let next = text[unit..].find(|letter: char| letter.is_ascii_digit());
        let (term, rest) = text.split_at(next.map_or(text.len(), |next| unit + next));
        sum = sum.checked_add(humantime::parse_duration(term).ok()?)?;
        match rest {
            "" => return Some(sum),
            // humantime takes a zero with no unit only if it stands alone.
            "0" => return None,
            _ => text = rest,
        }
    }
}

pub fn duration(
    key: &str,
    value: &Option<Spanned<String>>,
    range: RangeInclusive<&str>,
) -> Result<Option<Duration>> {
    let Some(at) = value else { return Ok(None) };
    let [value, least, most] = [at.get_ref().trim(), range.start(), range.end()].map(parse_time);
    if value.is_none() {
        return Err(problem(
            at,
            format!(
                "{key} must be a time with its unit, such as \"12ms\" or \"180s\", not {:?}",
                at.get_ref()
            ),
        ));
    }
    if !(least..=most).contains(&value) {
        return Err(problem(
            at,
            format!("{key} must be from {} to {}", range.start(), range.end()),
        ));
    }
    Ok(value)
}

pub fn control_address(value: &Option<Spanned<Mac>>) -> Result<Option<Mac>> {
    let Some(at) = value else { return Ok(None) };
    let address = *at.get_ref();
    if !address.is_multicast()
        || address == Mac::BROADCAST
        || address.is_ip_multicast()
        || is_link_local(address)
    {
        return Err(problem(
            at,
            format!("{address} must be a multicast address that nothing else uses"),
        ));
    }
    Ok(Some(address))
}
