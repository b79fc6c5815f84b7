//! rmcp starts a task for each request of a server's. One that sends them and reads no answer would
//! use up the agent's memory.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rmcp::RoleClient;
use rmcp::model::{ClientJsonRpcMessage, JsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::Transport;

const MAX_UNANSWERED: usize = 8;

/// It ends where a server has too many requests unanswered.
pub struct Bounded<T> {
    inner: T,
    unanswered: Arc<AtomicUsize>,
}

impl<T> Bounded<T> {
    pub fn new(inner: T) -> Self {
        Self { inner, unanswered: Arc::default() }
    }
}

impl<T: Transport<RoleClient>> Transport<RoleClient> for Bounded<T> {
    type Error = T::Error;

    fn send(
        &mut self,
        message: ClientJsonRpcMessage,
    ) -> impl Future<Output = Result<(), T::Error>> + Send + 'static {
        let is_answer = matches!(message, JsonRpcMessage::Response(_) | JsonRpcMessage::Error(_));
        let (sending, unanswered) = (self.inner.send(message), self.unanswered.clone());
        async move {
            let sent = sending.await;
            unanswered.update(Relaxed, Relaxed, |it| it.saturating_sub(is_answer.into()));
            sent
        }
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        let message = self.inner.receive().await?;
        let is_request = matches!(message, JsonRpcMessage::Request(_));
        (!is_request || self.unanswered.fetch_add(1, Relaxed) < MAX_UNANSWERED).then_some(message)
    }

    fn close(&mut self) -> impl Future<Output = Result<(), T::Error>> + Send {
        self.inner.close()
    }
}
