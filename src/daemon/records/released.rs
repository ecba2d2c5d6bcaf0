//! Tests that every document and NATS message of a released `gt` is read with no value lost.
//!
//! The fixtures are what the released binary wrote during its own test suite, with enough samples of each kind to show
//! every field and variant that occurred. The last three NATS messages never occurred there, and were written from that
//! release's types. The fixtures are never edited. A later release adds files beside them.

use std::collections::BTreeSet;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::kinds::{self, KINDS};
use crate::fleet::wire;

/// Kinds that a released `gt` stored, and that nothing reads any more. `labelled` held fingerprints of issues, and
/// GitHub's record of edits now answers the same question.
const RETIRED: &[&str] = &["labelled"];
/// Fields that nothing reads any more, with their kinds. Both were running counts for the turn in progress, which start
/// again at the next check.
const RETIRED_FIELDS: &[(&str, &str)] = &[("activity", "repeats"), ("meters", "transcript_length")];

/// Reads a fixture file, and returns each sample's kind and value.
fn samples(file: &str) -> Vec<(String, Value)> {
    let fixture =
        std::fs::read_to_string(format!("{}/tests/fixtures/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let parse = |line| {
        let mut sample: Value = serde_json::from_str(line).unwrap();
        (sample["kind"].as_str().unwrap().to_owned(), sample["value"].take())
    };
    fixture.lines().map(parse).collect()
}

/// The path of the first value in `released` that `now` lacks or has changed. `now` may have more fields.
fn first_loss(released: &Value, now: &Value) -> Option<String> {
    let below = |name: &dyn std::fmt::Display, old: &Value, new: Option<&Value>| {
        let rest = new.map_or(Some(String::new()), |new| first_loss(old, new))?;
        Some(format!("/{name}{rest}"))
    };
    match (released, now) {
        (Value::Object(old), Value::Object(new)) => {
            old.iter().find_map(|(name, value)| below(name, value, new.get(name)))
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            old.iter().enumerate().find_map(|(index, value)| below(&index, value, new.get(index)))
        }
        _ => (released != now).then(String::new),
    }
}

#[test]
fn every_released_document_is_read_with_no_value_lost() {
    let samples = samples("format-1-documents.jsonl");
    assert_eq!(BTreeSet::from_iter(samples.iter().map(|(kind, _)| kind)).len(), 39);
    for (name, mut released) in samples.into_iter().filter(|(name, _)| !RETIRED.contains(&name.as_str())) {
        let kind = kinds::named(&name).unwrap_or_else(|| panic!("the kind {name} is no longer known"));
        let now = (kind.reencode)(&released.to_string()).unwrap_or_else(|error| panic!("{name}: {error}"));
        for (_, field) in RETIRED_FIELDS.iter().filter(|(kind, _)| *kind == name) {
            released.as_object_mut().unwrap().remove(*field);
        }
        assert_eq!(first_loss(&released, &now), None, "{name}: {released}");
    }
}

#[test]
fn every_released_nats_message_is_read_with_no_value_lost() {
    fn resend<T: Serialize + DeserializeOwned>(released: &Value) -> Value {
        let message: T =
            wire::decode("a sample", released.to_string().as_bytes()).expect("it cannot be read");
        serde_json::from_slice(&wire::encode(&message).unwrap()).unwrap()
    }
    let samples = samples("format-1-nats.jsonl");
    assert_eq!(BTreeSet::from_iter(samples.iter().map(|(kind, _)| kind)).len(), 6);
    for (name, released) in samples {
        let now = match name.as_str() {
            "Answer" => resend::<wire::ClaimAnswer>(&released),
            "Beat" => resend::<wire::HostHeartbeat>(&released),
            "Claim" => resend::<wire::Claim>(&released),
            "News" => resend::<wire::HostMessage>(&released),
            "Offer" => resend::<wire::Offer>(&released),
            "Orders" => resend::<wire::TownOrders>(&released),
            other => panic!("there is no message {other}"),
        };
        assert_eq!(first_loss(&released, &now), None, "{name}: {released}");
    }
}

#[test]
fn a_renamed_field_is_a_loss_even_at_its_default_and_an_added_one_is_none() {
    let released = json!({ "run": { "calls": [{ "id": null }] } });
    let renamed = json!({ "run": { "calls": [{ "key": null }] } });
    assert_eq!(first_loss(&released, &renamed).as_deref(), Some("/run/calls/0/id"));
    assert_eq!(first_loss(&released, &json!({ "run": { "calls": [] } })).as_deref(), Some("/run/calls"));
    assert_eq!(first_loss(&released, &json!({ "run": { "calls": [{ "id": null, "more": 1 }] } })), None);
}

#[test]
fn the_list_of_kinds_has_every_document_in_the_source() {
    let declaration = regex_lite::Regex::new(r#"const KIND: &'static str = "(\w+)""#).unwrap();
    let mut declared = BTreeSet::new();
    for file in glob::glob(concat!(env!("CARGO_MANIFEST_DIR"), "/src/**/*.rs")).unwrap() {
        let source = std::fs::read_to_string(file.unwrap()).unwrap();
        declared.extend(declaration.captures_iter(&source).map(|found| found[1].to_owned()));
    }
    assert_eq!(declared, KINDS.iter().map(|kind| kind.name.to_owned()).collect());
}
