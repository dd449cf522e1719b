//! Reading keywords in any letter case, and suggesting one for a misspelt word.

use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue, Deserializer},
};

use super::values::{Problem, Result, problem};

/// The tables whose keys are names, and the keys whose values are. Names keep their case.
const NAMED_TABLES: [&str; 2] = ["port", "vlan"];
const NAMING_KEYS: [&str; 9] = [
    "vlans",
    "vlan",
    "tagged",
    "exports",
    "transit",
    "ports",
    "interfaces",
    "rgmp",
    "host-interface",
];

pub fn read<T: DeserializeOwned>(text: &str) -> Result<T> {
    let mut text = text.to_owned();
    for span in DeTable::parse_recoverable(&text)
        .1
        .iter()
        .filter_map(toml::de::Error::span)
        .collect::<Vec<_>>()
    {
        let word = text
            .get_mut(span)
            .filter(|word| word.eq_ignore_ascii_case("true") || word.eq_ignore_ascii_case("false"));
        word.map(str::make_ascii_lowercase);
    }
    let table = DeTable::parse(&text).map_err(explain)?;
    let table = Spanned::new(table.span(), fold_table(table.into_inner(), false, true)?);
    T::deserialize(Deserializer::from(table)).map_err(explain)
}

fn fold_table(table: DeTable<'_>, has_names: bool, is_top: bool) -> Result<DeTable<'_>> {
    let mut folded = DeTable::new();
    for (mut key, mut value) in table {
        if !has_names {
            key.get_mut().to_mut().make_ascii_lowercase();
        }
        let is_in = |words: &[&str]| !has_names && words.contains(&key.get_ref().as_ref());
        fold_value(value.get_mut(), is_top && is_in(&NAMED_TABLES), is_in(&NAMING_KEYS))?;
        if let Some((other, _)) = folded.get_key_value(key.get_ref().as_ref()) {
            let later = if other.span().start > key.span().start { other } else { &key };
            return Err(problem(
                later,
                format!(
                    "`{}` is also spelt in another letter case: use one spelling",
                    key.get_ref()
                ),
            ));
        }
        folded.insert(key, value);
    }
    Ok(folded)
}

fn fold_value(value: &mut DeValue<'_>, has_names: bool, is_name: bool) -> Result<()> {
    match value {
        DeValue::String(text) if !is_name => text.to_mut().make_ascii_lowercase(),
        DeValue::Array(items) => {
            items.iter_mut().try_for_each(|item| fold_value(item.get_mut(), false, is_name))?
        }
        DeValue::Table(table) => *table = fold_table(std::mem::take(table), has_names, false)?,
        _ => {}
    }
    Ok(())
}

fn explain(error: toml::de::Error) -> Problem {
    let message = error.message().replace('\n', ": ");
    // As in "unknown field `mdoe`, expected one of `mode`, `edge`".
    let suggestion = message
        .split_once("`, expected ")
        .filter(|(start, _)| start.starts_with("unknown "))
        .and_then(|(start, choices)| {
            let word = start.split_once('`')?.1;
            let likeness = choices.split('`').skip(1).step_by(2).map(|choice| {
                (
                    strsim::normalized_damerau_levenshtein(word.get(..64).unwrap_or(word), choice),
                    choice,
                )
            });
            let (_, choice) = likeness
                .filter(|&(likeness, _)| likeness >= 0.5)
                .max_by(|a, b| a.0.total_cmp(&b.0))?;
            Some(format!("{start}`: did you mean `{choice}`?"))
        });
    let message = suggestion
        .unwrap_or(message)
        .chars()
        .map(|letter| if letter.is_control() { char::REPLACEMENT_CHARACTER } else { letter })
        .collect();
    Problem { offset: error.span().map_or(0, |span| span.start), message }
}
