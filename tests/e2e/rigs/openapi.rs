//! Validation of gt's requests and the fake's replies against GitHub's published OpenAPI description.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock, Mutex};

use jsonschema::Validator;
use serde_json::{Map, Value, json};

static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/target/github-openapi/api.github.com.json");
    serde_json::from_slice(&std::fs::read(path).expect("run scripts/install-openapi, or scripts/test"))
        .unwrap()
});

/// The segments of each path template, with its operations. The templates with the fewest placeholders come first.
static ROUTES: LazyLock<Vec<(Vec<&str>, &Value)>> = LazyLock::new(|| {
    let mut paths = Vec::from_iter(DESCRIPTION["paths"].as_object().unwrap());
    paths.sort_by_cached_key(|(template, _)| template.matches('{').count());
    paths.into_iter().map(|(template, item)| (template.split('/').collect(), item)).collect()
});

/// The description of one method on one route.
pub struct Operation(&'static Value);

/// A schema from the description, compiled for validation.
struct Schema {
    /// The schema as plain JSON Schema.
    plain: Value,
    validator: Validator,
}

impl Operation {
    pub fn find(method: &str, path: &str) -> Result<Operation, String> {
        let parts = Vec::from_iter(path.split('/'));
        let fits = |template: &[&str]| {
            template.len() == parts.len()
                && template.iter().zip(&parts).all(|(wanted, part)| wanted == part || wanted.starts_with('{'))
        };
        let closest = ROUTES.iter().find(|(template, _)| fits(template));
        closest
            .and_then(|(_, item)| item.get(method.to_lowercase()))
            .map(Operation)
            .ok_or("no such route".into())
    }

    /// Validates a request's query and body. This is stricter than GitHub, which ignores a misspelt key.
    pub fn check_request(&self, query: &str, body: &Value) -> Result<(), String> {
        for (name, given) in query.split('&').filter_map(|pair| pair.split_once('=')) {
            let mut parameters = self.0["parameters"].as_array().unwrap().iter().map(follow);
            let parameter = parameters.find(|it| it["name"] == name && it["in"] == "query");
            let schema = Schema::at(&parameter.ok_or(format!("no parameter {name}"))?["schema"]);
            let is_text = schema.plain["type"] != "integer" && schema.plain["type"] != "boolean";
            schema
                .validate(&serde_json::from_str(given).ok().filter(|_| !is_text).unwrap_or(json!(given)))?;
        }
        match self.0.pointer("/requestBody/content/application~1json/schema").map(Schema::at) {
            Some(schema) => complete(&schema.plain, body).and_then(|_| schema.validate(body)),
            None if body.is_null() => Ok(()),
            None => Err("it takes no body".into()),
        }
    }

    /// Validates a reply, and returns its body with the required fields that the fake leaves out. Every field that the
    /// fake does send must exist in the description.
    pub fn check_reply(&self, status: u16, body: &Value) -> Result<Value, String> {
        let schema = match self.content(status) {
            Some(content) => Schema::at(&content["schema"]),
            // The description lists few of the errors that any route can give.
            None if status >= 400 => Schema::at(&DESCRIPTION["components"]["schemas"]["basic-error"]),
            None => return Err(format!("it does not answer {status}")),
        };
        let whole = complete(&schema.plain, body)?;
        schema.validate(&whole).map(|()| whole)
    }

    pub fn example_reply(&self) -> Value {
        let examples = self.content(200).unwrap()["examples"].as_object().unwrap();
        follow(examples.values().next().unwrap())["value"].clone()
    }

    fn content(&self, status: u16) -> Option<&'static Value> {
        follow(self.0["responses"].get(status.to_string())?)["content"].get("application/json")
    }
}

impl Schema {
    /// Compiles the schema at this place in the description, and caches it.
    fn at(place: &'static Value) -> Arc<Schema> {
        static COMPILED: LazyLock<Mutex<HashMap<usize, Arc<Schema>>>> = LazyLock::new(Mutex::default);
        let compile = || {
            let plain = plain(place);
            Arc::new(Schema {
                validator: jsonschema::draft7::options()
                    .should_validate_formats(false)
                    .build(&plain)
                    .unwrap(),
                plain,
            })
        };
        COMPILED.lock().unwrap().entry(std::ptr::from_ref(place).addr()).or_insert_with(compile).clone()
    }

    fn validate(&self, value: &Value) -> Result<(), String> {
        self.validator.validate(value).map_err(|error| error.to_string())
    }
}

/// Resolves a `$ref`, if the value is one.
fn follow(value: &Value) -> &Value {
    value["$ref"].as_str().map_or(value, |target| follow(DESCRIPTION.pointer(&target[1..]).unwrap()))
}

/// Converts OpenAPI's dialect to plain JSON Schema: no references, no `nullable`, and `allOf` merged into one object.
fn plain(schema: &Value) -> Value {
    let source = follow(schema);
    let mut schema = Map::new();
    for (key, value) in source.as_object().into_iter().flatten() {
        let all = || Value::from_iter(value.as_array().unwrap().iter().map(plain));
        match key.as_str() {
            "type" | "enum" | "required" => schema.insert(key.clone(), value.clone()),
            "items" => schema.insert(key.clone(), plain(value)),
            // Some of GitHub's `oneOf`s overlap.
            "oneOf" | "anyOf" => schema.insert("anyOf".into(), all()),
            "properties" => {
                let properties =
                    value.as_object().unwrap().iter().map(|(name, inner)| (name.clone(), plain(inner)));
                schema.insert(key.clone(), Value::from_iter(properties))
            }
            _ => None,
        };
    }
    let mut schema = Value::Object(schema);
    for part in source["allOf"].as_array().into_iter().flatten().map(plain) {
        part["properties"]
            .as_object()
            .into_iter()
            .flatten()
            .for_each(|(name, it)| schema["properties"][name] = it.clone());
        let required = [&schema, &part].into_iter().filter_map(|it| it["required"].as_array()).flatten();
        // The parts may require the same field, and JSON Schema allows no name twice.
        schema["required"] = json!(BTreeSet::from_iter(required.filter_map(Value::as_str)));
        schema["type"] = json!("object");
    }
    if source["nullable"] == true { json!({ "anyOf": [{ "type": "null" }, schema] }) } else { schema }
}

/// Adds a blank value for each required field that is missing, and refuses a field that is not described.
fn complete(schema: &Value, value: &Value) -> Result<Value, String> {
    if let Some(choices) = schema["anyOf"].as_array() {
        let tries = choices
            .iter()
            .filter(|it| (it["type"] == "null") == value.is_null())
            .map(|it| complete(it, value));
        return tries.reduce(|first, next| first.or(next)).unwrap_or(Err(format!("{value} fits no choice")));
    }
    match value {
        _ if schema["enum"].as_array().is_some_and(|all| !all.contains(value)) => {
            Err(format!("{value} is not in {}", schema["enum"]))
        }
        Value::Array(items) => items.iter().map(|item| complete(&schema["items"], item)).collect(),
        Value::Object(fields) => {
            let mut whole = blank(schema);
            for (name, field) in fields {
                whole[name] =
                    complete(schema["properties"].get(name).ok_or(format!("no field {name}"))?, field)?;
            }
            Ok(whole)
        }
        other => Ok(other.clone()),
    }
}

/// Returns the emptiest value that fits the schema.
fn blank(schema: &Value) -> Value {
    let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
    match (schema["anyOf"].get(0), schema["enum"].get(0), schema["type"].as_str()) {
        (Some(choice), ..) => blank(choice),
        (_, Some(value), _) => value.clone(),
        (.., Some("null")) => Value::Null,
        (.., Some("string")) => json!(""),
        (.., Some("integer" | "number")) => json!(0),
        (.., Some("boolean")) => json!(false),
        (.., Some("array")) => json!([]),
        _ => Value::Object(required.map(|name| (name.into(), blank(&schema["properties"][name]))).collect()),
    }
}

#[test]
fn the_description_refuses_what_github_does_not_have() {
    let merge = Operation::find("PUT", "/repos/o/n/pulls/1/merge").unwrap();
    let pull = Operation::find("GET", "/repos/o/n/pulls/1").unwrap();
    let runs = Operation::find("GET", "/repos/o/n/commits/c/check-runs");
    let rulesets = Operation::find("POST", "/repos/o/n/rulesets");
    let runs = runs.unwrap();
    let rulesets = rulesets.unwrap();
    assert_eq!(merge.check_request("", &json!({ "sha": "c", "merge_method": "squash" })), Ok(()));
    assert_eq!(pull.check_reply(200, &json!({ "mergeable": null })).unwrap()["state"], "open");
    let refusals = [
        Operation::find("GET", "/repos/o/n/branches/release/2/protection").err(),
        Operation::find("POST", "/repos/o/n/pulls/1/merge").err(),
        merge.check_request("", &json!({ "shaa": "c" })).err(),
        merge.check_request("", &json!({ "merge_method": "fast" })).err(),
        rulesets.check_request("", &json!({ "name": "no enforcement" })).err(),
        runs.check_request("filter=newest", &Value::Null).err(),
        runs.check_request("perpage=1", &Value::Null).err(),
        pull.check_reply(200, &json!({ "mergable": true })).err(),
        pull.check_reply(200, &json!({ "merged": "yes" })).err(),
        pull.check_reply(201, &json!({})).err(),
    ];
    assert!(refusals.iter().all(Option::is_some), "{refusals:?}");
}
