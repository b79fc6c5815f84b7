//! Tells the webhook of each pending approval, and takes its answer.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use firewall_policy::{ApprovalId, Webhook};
use serde_json::json;
use tokio::sync::Semaphore;

use crate::moment::Moment;
use crate::refusal::Kind;
use crate::service::Service;
use crate::webhook::{self, Signed};

/// Before each further attempt.
const PAUSES: [Duration; 6] = {
    let seconds = Duration::from_secs;
    [seconds(1), seconds(2), seconds(5), seconds(15), seconds(60), seconds(300)]
};
const DELIVERIES_AT_ONCE: usize = 8;

impl Service {
    /// After a restart it goes on with those that were not delivered.
    pub(in crate::service) async fn send_notices(self: Arc<Self>) {
        let mut changed = self.state().desk.changed.subscribe();
        let (turns, mut begun) = (Arc::new(Semaphore::new(DELIVERIES_AT_ONCE)), HashSet::new());
        loop {
            let due: HashSet<_> = {
                let state = self.state();
                let is_set = state.policy.config.approval_webhook.is_some();
                state
                    .desk
                    .pending()
                    .filter(|it| is_set && !it.is_notified)
                    .map(|it| it.id.clone())
                    .collect()
            };
            for id in due.difference(&begun) {
                tokio::spawn(self.clone().deliver(id.clone(), turns.clone()));
            }
            begun = due;
            if changed.changed().await.is_err() {
                return;
            }
        }
    }

    async fn deliver(self: Arc<Self>, id: ApprovalId, turns: Arc<Semaphore>) {
        for pause in [Duration::ZERO].into_iter().chain(PAUSES) {
            tokio::time::sleep(pause).await;
            let _turn = turns.acquire().await;
            let Some((hook, body)) = self.notice(&id) else { return };
            if let Err(error) = webhook::post(hook.clone(), id.clone(), body).await {
                tracing::warn!(approval = %id, webhook = hook.shown_url(), "not delivered: {error:#}");
                continue;
            }
            let mut state = self.state();
            if let Some(index) = state.desk.position(&id) {
                state.desk.open[index].is_notified = true;
                state.keep_approval(index);
            }
            return;
        }
        tracing::error!(approval = %id, "gave up telling the webhook; the action stays held");
    }

    fn notice(&self, id: &ApprovalId) -> Option<(Webhook, String)> {
        let state = self.state();
        let approval = state.desk.pending().find(|it| it.id == *id)?;
        let body = json!({
            "type": "approval.pending",
            "approval": state.approval_view(approval.clone()),
            "callback": format!("/api/v1/firewall/approvals/{id}/callback"),
        });
        Some((state.policy.config.approval_webhook.clone()?, body.to_string()))
    }

    pub async fn check_callback(self: &Arc<Self>, message: Signed) -> Result<()> {
        let hook = self.state().policy.config.approval_webhook.clone();
        let key =
            self.in_background(move |_| hook.as_ref().map(webhook::key).transpose()).await??;
        let key = key
            .flatten()
            .ok_or_else(|| Kind::Unauthorized.says("no webhook with a secret is set"))?;
        message.verify(&key, Moment::now()).map_err(|fault| Kind::Unauthorized.says(fault))
    }
}

impl super::Desk {
    /// The webhook may be a new one.
    pub fn review_notices(&self) {
        self.changed.send_replace(());
    }
}
