//! The OpenAPI 3.1 document, from the routes and the types of their handlers.

use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::input::{DEFAULT_PAGE, MAX_PAGE};
use super::route::{Access, JSON, Route};
use super::{Failure, routes};
use crate::webhook::{SIGNATURE, TIMESTAMP};

pub fn public_routes() -> impl Iterator<Item = &'static Route> {
    routes::all().iter().filter(|it| it.access != Access::Root)
}

pub fn document() -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let mut schemas = settings.into_generator();
    let mut paths = json!({});
    for route in public_routes() {
        paths[&route.path][route.method.as_str().to_lowercase()] = operation(route, &mut schemas);
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": "skillwall", "version": env!("CARGO_PKG_VERSION") },
        "paths": paths,
        "components": {
            "schemas": schemas.take_definitions(true),
            "securitySchemes": {
                "token": { "type": "http", "scheme": "bearer" },
                "signature": { "type": "apiKey", "in": "header", "name": SIGNATURE },
            },
        },
    })
}

fn operation(route: &Route, schemas: &mut SchemaGenerator) -> Value {
    let input = (route.input)(schemas).to_value();
    let words = route.path.trim_start_matches(super::WORKSPACE).split(['/', '-', '{', '}']);
    let id: Vec<_> =
        [route.method.as_str()].into_iter().chain(words).filter(|it| !it.is_empty()).collect();
    let mut operation = json!({
        "operationId": id.join("_").to_lowercase(),
        "summary": route.summary,
        "description": format!("It needs {}.", route.access.needs()),
        "security": [{ if route.access == Access::Signature { "signature" } else { "token" }: [] }],
        "parameters": parameters(route, &input),
        "responses": {
            route.status.as_str(): {
                "description": "It is done.",
                "content": { route.media_type: { "schema": (route.output)(schemas) } },
            },
            "default": {
                "description": "It is refused, or it failed.",
                "content": { JSON: { "schema": schemas.subschema_for::<Failure>() } },
            },
        },
    });
    if route.has_body() {
        operation["requestBody"] = json!({ "content": { JSON: { "schema": input } } });
    }
    operation
}

fn parameters(route: &Route, input: &Value) -> Vec<Value> {
    let parameter = |name: &str, place, is_required: bool, schema: Value| json!({ "name": name, "in": place, "required": is_required, "schema": schema });
    let mut all = Vec::new();
    if route.path.contains("{id}") {
        all.push(parameter("id", "path", true, json!({ "type": "string" })));
    }
    if route.access == Access::Signature {
        all.push(parameter(TIMESTAMP, "header", true, json!({ "type": "integer" })));
    }
    for (name, schema) in
        input["properties"].as_object().filter(|_| !route.has_body()).into_iter().flatten()
    {
        let is_required = input["required"].as_array().is_some_and(|it| it.contains(&json!(name)));
        all.push(parameter(name, "query", is_required, schema.clone()));
    }
    if route.path.ends_with("/evaluate") {
        all.push(parameter("X-Skillwall-Approval", "header", false, json!({ "type": "string" })));
    }
    if route.is_paged {
        let limit = json!({ "type": "integer", "minimum": 1, "maximum": MAX_PAGE, "default": DEFAULT_PAGE });
        all.push(parameter("limit", "query", false, limit));
        all.push(parameter("cursor", "query", false, json!({ "type": "integer", "minimum": 0 })));
    }
    all
}
