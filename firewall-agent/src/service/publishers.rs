//! The publishers whose signatures are trusted.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use firewall_policy::{PublisherName, printable};
use firewall_skill::PublicKey;

use super::review::Occasion;
use super::{Caller, Service};
use crate::skill_view::PublisherView;

const MAX_PUBLISHERS: usize = 1024;

impl Service {
    pub fn publishers(&self) -> Result<Vec<PublisherView>> {
        Ok(self
            .state()
            .settings
            .publishers()?
            .into_iter()
            .map(|(name, key)| PublisherView { name, key })
            .collect())
    }

    pub async fn add_publisher(
        self: &Arc<Self>,
        name: PublisherName,
        key: PublicKey,
        caller: Caller,
    ) -> Result<PublisherView> {
        self.exclusively(move |service| {
            let known = service.publishers()?;
            if let Some(other) = known.iter().find(|it| it.name == name.as_str() || it.key == key) {
                bail!("the publisher \"{}\" already has that name or key", other.name);
            }
            ensure!(
                known.len() < MAX_PUBLISHERS,
                "too many publishers: the limit is {MAX_PUBLISHERS}"
            );
            service.save_publisher(&name, &key, true, caller)?;
            tracing::info!(publisher = %name, %key, "publisher added");
            service.review_signed_by(&key, caller);
            Ok(PublisherView { name: name.to_string(), key })
        })
        .await
    }

    pub async fn remove_publisher(
        self: &Arc<Self>,
        name: PublisherName,
        caller: Caller,
    ) -> Result<PublisherView> {
        self.exclusively(move |service| {
            let publisher = service.publishers()?.into_iter().find(|it| it.name == name.as_str());
            let publisher = publisher.with_context(|| {
                format!("no publisher is named \"{name}\"; `skillwall publisher list` shows them")
            })?;
            service.save_publisher(&name, &publisher.key, false, caller)?;
            tracing::info!(publisher = %name, "publisher removed");
            service.review_signed_by(&publisher.key, caller);
            Ok(publisher)
        })
        .await
    }

    fn save_publisher(
        &self,
        name: &PublisherName,
        key: &PublicKey,
        is_trusted: bool,
        caller: Caller,
    ) -> Result<()> {
        let action = if is_trusted { "publisher.added" } else { "publisher.removed" };
        let settings = &self.state().settings;
        settings.atomically(|| {
            settings.save_publisher(name.as_str(), is_trusted.then_some(key))?;
            settings
                .audit(&caller.did(action, name, serde_json::json!({ "key": key })), None)
                .map(drop)
        })
    }

    /// One that cannot be read now is reviewed before its next launch.
    fn review_signed_by(&self, key: &PublicKey, caller: Caller) {
        let signed: Vec<_> = (self.state().registry.records())
            .filter(|(_, record)| record.report.provenance.signed_by.as_ref() == Some(key))
            .map(|(name, _)| name.clone())
            .collect();
        for name in signed {
            if let Err(error) = self.review(&name, Occasion::Check, Some(caller)) {
                tracing::error!("{}", printable(&format!("{error:#}")));
            }
        }
    }
}
