//! Who may call a route, and how often.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::str::FromStr;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use axum::body::Bytes;
use axum::http::{HeaderMap, header};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::route::Access;
use crate::refusal::{Kind, require};
use crate::service::{Caller, Service, Via};
use crate::views::Role;
use crate::webhook::{SIGNATURE, Signed, TIMESTAMP};

const fn quota(per_second: u32, burst: u32) -> Quota {
    match (NonZeroU32::new(per_second), NonZeroU32::new(burst)) {
        (Some(per_second), Some(burst)) => Quota::per_second(per_second).allow_burst(burst),
        _ => panic!("a quota of zero"),
    }
}

/// For each token, and for the webhook.
const REQUESTS: Quota = quota(100, 1000);
const REQUESTS_AT_ONCE: usize = 8;
/// For all who fail to prove who they are. It never keeps out one who can.
const FAILURES: Quota = quota(20, 200);

pub struct Gate {
    pub service: Arc<Service>,
    root: Option<Caller>,
    failures: DefaultDirectRateLimiter,
    shares: Mutex<HashMap<Via, (DefaultDirectRateLimiter, Arc<Semaphore>)>>,
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|it| it.to_str().ok()).unwrap_or_default().trim()
}

/// `None` if it is missing or empty.
pub fn header_value<T: FromStr<Err = String>>(
    headers: &HeaderMap,
    name: &str,
) -> Result<Option<T>> {
    let given = headers
        .get(name)
        .map(|it| String::from_utf8_lossy(it.as_bytes()))
        .filter(|it| !it.trim().is_empty());
    let parsed = given.map(|it| it.trim().parse()).transpose();
    parsed.map_err(|fault| Kind::Invalid.says(format!("{name}: {fault}")))
}

impl Gate {
    pub fn new(service: Arc<Service>, root: Option<Caller>) -> Self {
        Self { service, root, failures: RateLimiter::direct(FAILURES), shares: Mutex::default() }
    }

    /// `None` for a route that takes a signature instead.
    pub fn check_token(&self, access: Access, headers: &HeaderMap) -> Result<Option<Caller>> {
        if self.root.is_some() || access == Access::Signature {
            return Ok(self.root);
        }
        let given = text(headers, header::AUTHORIZATION.as_str()).split_once(' ');
        let given = given.filter(|it| it.0.eq_ignore_ascii_case("bearer")).map(|it| it.1.trim());
        let Some((id, role)) = given.map(|it| self.service.authenticate(it)).transpose()?.flatten()
        else {
            return Err(self.failed(Kind::Unauthorized.says(match given {
                Some(_) => "the token is unknown or revoked",
                None => "send `Authorization: Bearer TOKEN`; `skillwall token create` makes one",
            })));
        };
        let is_let_in = matches!(
            (access, role),
            (Access::Member, Role::Member | Role::Developer)
                | (Access::Developer, Role::Developer)
                | (Access::Gateway, Role::Gateway)
        );
        require!(
            Forbidden,
            is_let_in,
            "this needs {}, and the token's role is {role}",
            access.needs()
        );
        Ok(Some(Caller::by(Via::Token(id))))
    }

    pub async fn check_signature(
        &self,
        id: &str,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<Caller> {
        let [timestamp, signature] =
            [TIMESTAMP, SIGNATURE].map(|name| text(headers, name).to_owned());
        let checked = self
            .service
            .check_callback(Signed { id: id.to_owned(), timestamp, signature, body })
            .await;
        checked.map(|()| Caller::by(Via::Webhook)).map_err(|error| self.failed(error))
    }

    fn failed(&self, error: anyhow::Error) -> anyhow::Error {
        self.failures.check().map_or_else(
            |_| Kind::TooMany.says("too many requests have failed to authenticate"),
            |()| error,
        )
    }

    /// One caller's requests wait for each other, and for nobody else's.
    pub async fn take_turn(&self, caller: Caller) -> Result<OwnedSemaphorePermit> {
        let turns = {
            let mut shares = self.shares.lock().unwrap_or_else(PoisonError::into_inner);
            let new = || (RateLimiter::direct(REQUESTS), Semaphore::new(REQUESTS_AT_ONCE).into());
            let (rate, turns) = shares.entry(caller.via).or_insert_with(new);
            require!(
                TooMany,
                rate.check().is_ok(),
                "too many requests: the limit is 100 a second, and 1000 in a burst"
            );
            turns.clone()
        };
        Ok(turns.acquire_owned().await?)
    }
}
