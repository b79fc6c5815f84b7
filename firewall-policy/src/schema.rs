//! The JSON Schema of a policy file, for editors. It has the shapes; only the loader knows whether
//! a value makes sense. A test holds its keys to the loader's.

use firewall_common::destination::Protocol;
use firewall_common::verdict::{Mode, RuleVerdict, Stage};
use serde_json::{Map, Value, json};

use crate::load::OPERATORS;
use crate::model::Profile;
use crate::preset::PRESETS;
use crate::redact::Sanitizer;

/// A key, what it means, and its shape.
type Key = (&'static str, &'static str, Value);

fn object(required: &[&str], keys: impl IntoIterator<Item = Key>) -> Value {
    let describe = |(name, meaning, mut shape): Key| {
        shape["description"] = meaning.into();
        (name.to_owned(), shape)
    };
    let properties: Map<_, _> = keys.into_iter().map(describe).collect();
    json!({ "type": "object", "additionalProperties": false, "required": required, "properties": properties })
}

/// A single value stands for a list of one.
fn list(item: Value) -> Value {
    json!({ "anyOf": [{ "type": ["array", "null"], "items": item }, item] })
}

fn of_type(name: &str) -> Value {
    json!({ "type": name })
}

fn text() -> Value {
    of_type("string")
}

fn scalar() -> Value {
    json!({ "type": ["string", "number", "boolean"] })
}

fn amount() -> Value {
    json!({ "type": "number", "minimum": 0 })
}

fn count() -> Value {
    json!({ "type": "integer", "minimum": 0 })
}

fn choice(names: &[&str]) -> Value {
    json!({ "enum": names })
}

fn ports() -> Value {
    list(json!({ "type": ["integer", "string"] }))
}

fn notes() -> Key {
    ("notes", "Free text", json!({}))
}

pub fn schema() -> Value {
    let mut schema = object(
        &[],
        [
            ("version", "The version of this format", json!({ "const": 1 })),
            ("settings", "For the whole agent", settings()),
            ("policies", "Named lists of rules", list(policy())),
            ("skills", "The skills that are registered", list(skill())),
        ],
    );
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "skillwall policy".into();
    schema["definitions"] = json!({ "rule": rule() });
    schema
}

fn settings() -> Value {
    let webhook = object(
        &["url"],
        [
            ("url", "Where to post", text()),
            ("secret", "The key of the signatures", text()),
            ("secret_file", "A file with that key", text()),
        ],
    );
    object(
        &[],
        [
            ("observe_mode", "Log the actions of skills that have no policy", of_type("boolean")),
            ("resolvers", "The addresses that take DNS questions", list(text())),
            ("name_grace_seconds", "How long a learned address outlasts its time to live", count()),
            ("profile", "When a skill needs a person", choice(&Profile::NAMES)),
            ("skills_dir", "The folders below it give installed skills their tiers", text()),
            ("approval_timeout_seconds", "How long a held action waits", count()),
            ("approval_webhook", "Told of each hold", json!({ "anyOf": [text(), webhook] })),
            (
                "anomaly_warmup_seconds",
                "How long a skill is seen before it can have anomalies",
                count(),
            ),
            ("reputation", "Whether conduct counts toward a skill's risk", of_type("boolean")),
        ],
    )
}

fn policy() -> Value {
    object(
        &["name"],
        [
            ("name", "Skills name it by this", scalar()),
            ("is_default", "Applies to skills without a policy of their own", of_type("boolean")),
            ("enabled", "A policy that is not gives way to the default", of_type("boolean")),
            ("default_verdict", "When no rule matches", choice(&["allow", "audit", "deny"])),
            ("shadow_mode", "Log what the rules would stop, and let it pass", of_type("boolean")),
            ("lookups", "Names that may be looked up though no rule passes them", list(text())),
            ("presets", "Named sets of rules", list(choice(&PRESETS.map(|it| it.name)))),
            ("rules", "The first match wins", list(json!({ "$ref": "#/definitions/rule" }))),
            notes(),
        ],
    )
}

fn conditions() -> [Key; 5] {
    let egress = object(
        &[],
        [
            ("to", "Addresses, CIDR blocks and host names", list(text())),
            ("except", "Taken out of `to`", list(text())),
            ("ports", "Ports and ranges", ports()),
            ("protocols", "Any unless it is given", list(choice(Protocol::NAMES))),
        ],
    );
    let exec = object(
        &[],
        [
            ("path", "Globs on the real file", list(text())),
            ("args_regex", "Searched in the arguments, joined by spaces", scalar()),
        ],
    );
    let clause = object(
        &["path", "op", "value"],
        [
            ("path", "Such as $.a.b[0]", text()),
            ("op", "How to compare", choice(&OPERATORS)),
            ("value", "What to compare with", list(scalar())),
        ],
    );
    [
        (
            "stage",
            "Every stage unless it is given or implied",
            choice(&Stage::NAMES[..Stage::Skill as usize]),
        ),
        ("egress", "For connections", egress),
        ("exec", "For programs", exec),
        ("tool_name_glob", "For tool calls", list(text())),
        (
            "args_match",
            "For a tool call's arguments",
            object(&["clauses"], [("clauses", "All must hold", list(clause))]),
        ),
    ]
}

fn rule() -> Value {
    let step = object(
        &[],
        conditions().into_iter().chain([("min_count", "How many times", count()), notes()]),
    );
    let sequence = object(
        &["window_seconds", "steps"],
        [
            ("window_seconds", "The time within which all steps happen", count()),
            ("steps", "In order", list(step)),
        ],
    );
    let sanitize = object(
        &[],
        [
            ("presets", "Known kinds of secret", list(choice(&Sanitizer::PRESETS))),
            ("custom", "Regexes", list(text())),
        ],
    );
    let cost = object(
        &[],
        [
            ("per_action_cents", "For each action", amount()),
            ("per_mb_cents", "For each megabyte, sent or received", amount()),
        ],
    );
    object(
        &["verdict"],
        conditions().into_iter().chain([
            ("id", "Names the rule in events", scalar()),
            ("priority", "The lowest runs first; 100 unless it is given", of_type("integer")),
            ("label", "The reason that a denial shows", scalar()),
            ("skill_name_glob", "The skills that it is for", list(text())),
            ("sanitize", "What the verdict `sanitize` redacts", sanitize),
            ("sequence", "Actions in one run, in place of other conditions", sequence),
            ("cost", "What a passed action adds to its run's spend", cost),
            ("cap_cost_cents", "The cap of the verdict `cap_cost`", amount()),
            ("verdict", "For what matches", choice(RuleVerdict::NAMES)),
            notes(),
        ]),
    )
}

fn skill() -> Value {
    let files = object(
        &[],
        [("read", "To read and execute", list(text())), ("write", "To write too", list(text()))],
    );
    object(
        &["name"],
        [
            ("name", "As given to `run --skill`, or in a pod's label", scalar()),
            ("policy", "The default unless it is given", scalar()),
            ("mode", "It comes after the rules", choice(Mode::NAMES)),
            ("cgroups", "Globs below the cgroup2 mount; each match is a run", list(text())),
            ("listen", "The ports on which it may be reached", ports()),
            ("filesystem", "The paths that `run` opens to it", files),
            ("unix_sockets", "The Unix sockets that `run` opens to it", list(text())),
            ("env", "The credentials that `run` leaves it", list(text())),
            notes(),
        ],
    )
}
