//! Whether enforcement works, by the last self-test.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::Service;
use crate::kernel::Health;

/// Anyone may ask `/readyz`, so an answer serves for this long.
const FRESH_FOR: Duration = Duration::from_secs(2);

pub struct Monitor {
    last: Mutex<Health>,
    /// When the last test ended. Held during a test.
    tested: tokio::sync::Mutex<Instant>,
}

impl Monitor {
    pub fn new(health: Health) -> Self {
        Self { last: Mutex::new(health), tested: Instant::now().into() }
    }

    pub fn last(&self) -> Health {
        self.last.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub async fn pause(&self) -> impl Drop {
        self.tested.lock().await
    }

    fn record(&self, health: Health) {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        match (&last.fault, &health.fault) {
            (None, Some(fault)) => tracing::error!("not enforcing: {fault}"),
            (Some(_), None) => tracing::info!("enforcing again"),
            _ => {}
        }
        *last = health;
    }
}

impl Service {
    pub async fn health(self: &Arc<Self>) -> Health {
        // In a task of its own: a client that hangs up must not release the lock mid-test.
        let service = self.clone();
        let test = tokio::spawn(async move {
            let mut tested = service.monitor.tested.lock().await;
            if tested.elapsed() > FRESH_FOR {
                let _ = service.in_background(|it| it.monitor.record(it.kernel.self_test())).await;
                *tested = Instant::now();
            }
        });
        let _ = test.await;
        let mut health = self.monitor.last();
        health.fault = self.check_ready().err().map(|fault| format!("{fault:#}"));
        health
    }

    pub(super) fn check_ready(&self) -> Result<()> {
        self.kernel.check_attached()?;
        match self.monitor.last().fault {
            Some(fault) => bail!(fault),
            None => Ok(()),
        }
    }
}
