//! A route, with the types of its handler. The router and the OpenAPI document are both made of
//! these, so they cannot differ.

use std::pin::Pin;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::Result;
use axum::http::{Method, StatusCode};
use firewall_policy::ApprovalId;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::WORKSPACE;
use super::input::Input;
use crate::refusal::Kind;
use crate::service::{Caller, Service};
use crate::views::Paging;

pub const JSON: &str = "application/json";

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Member,
    Developer,
    Gateway,
    Signature,
    /// Only the control socket has the route.
    Root,
}

impl Access {
    pub fn needs(self) -> &'static str {
        match self {
            Self::Member => "the role member or developer",
            Self::Developer => "the role developer",
            Self::Gateway => "the role gateway",
            Self::Signature => "the webhook's signature",
            Self::Root => "root",
        }
    }
}

pub struct Call {
    pub service: Arc<Service>,
    pub caller: Caller,
    /// What stands for `{id}` in the path.
    pub id: String,
    pub paging: Paging,
    /// From `X-Skillwall-Approval`.
    pub approval: Option<ApprovalId>,
}

impl Call {
    /// Nothing has an id that is not well formed.
    pub fn id<T: FromStr<Err: std::fmt::Display>>(&self) -> Result<T> {
        self.id
            .parse()
            .map_err(|fault| Kind::NotFound.says(format!("nothing has that id: {fault}")))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

type Work = Pin<Box<dyn Future<Output = Result<String>> + Send>>;

pub struct Route {
    pub method: Method,
    pub path: String,
    pub access: Access,
    pub summary: &'static str,
    pub status: StatusCode,
    pub media_type: &'static str,
    pub is_paged: bool,
    /// An agent uses it for each tool call: it has no rate limit, and the launch group may use it too.
    pub is_for_each_call: bool,
    pub input: fn(&mut SchemaGenerator) -> Schema,
    pub output: fn(&mut SchemaGenerator) -> Schema,
    pub handle: Box<dyn Fn(Call, Input) -> Work + Send + Sync>,
}

impl Route {
    /// `line` is a method and a path, which is under [`WORKSPACE`] unless it starts with a slash.
    pub fn new<I, O, F>(
        line: &str,
        access: Access,
        summary: &'static str,
        handler: fn(Call, I) -> F,
    ) -> Self
    where
        I: DeserializeOwned + JsonSchema + Send + 'static,
        O: Serialize + JsonSchema,
        F: Future<Output = Result<O>> + Send + 'static,
    {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        let handle = move |call, input: Input| -> Work {
            Box::pin(async move {
                let input = input.parse()?;
                Ok(serde_json::to_string(&handler(call, input).await?)?)
            })
        };
        Self {
            method: method.parse().unwrap_or_default(),
            path: if path.starts_with('/') {
                path.to_owned()
            } else {
                format!("{WORKSPACE}/{path}")
            },
            access,
            summary,
            status: StatusCode::OK,
            media_type: JSON,
            is_paged: false,
            is_for_each_call: false,
            input: I::json_schema,
            output: SchemaGenerator::subschema_for::<O>,
            handle: Box::new(handle),
        }
    }

    pub fn paged(self) -> Self {
        Self { is_paged: true, ..self }
    }

    pub fn for_each_call(self) -> Self {
        Self { is_for_each_call: true, ..self }
    }

    pub fn creates(self) -> Self {
        Self { status: StatusCode::CREATED, ..self }
    }

    /// Its handler gives a string, which is the body.
    pub fn serves(self, media_type: &'static str) -> Self {
        let as_json = self.handle;
        let handle = move |call, input| -> Work {
            let json = as_json(call, input);
            Box::pin(async move { Ok(serde_json::from_str(&json.await?)?) })
        };
        Self { media_type, handle: Box::new(handle), ..self }
    }

    pub fn has_body(&self) -> bool {
        [Method::POST, Method::PUT].contains(&self.method)
    }
}
