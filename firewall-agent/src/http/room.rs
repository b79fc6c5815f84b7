//! Bounds the connections. Anyone on the host can make one, and must use up neither the descriptors
//! that launches need nor the places of those who have a token.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::task::AbortHandle;

const MAX_CONNECTIONS: usize = 256;

/// Comes with each request, and is set once one of its connection has been let in.
#[derive(Clone, Default)]
pub struct Pass(Arc<AtomicBool>);

impl Pass {
    pub fn grant(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// The oldest first.
#[derive(Default)]
pub struct Room(VecDeque<(Pass, AbortHandle)>);

impl Room {
    /// When it is full, the oldest connection without a pass is closed, even if that is this one.
    pub fn admit<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        serve: impl FnOnce(Pass) -> F,
    ) {
        let pass = Pass::default();
        self.0.retain(|it| !it.1.is_finished());
        self.0.push_back((pass.clone(), tokio::spawn(serve(pass)).abort_handle()));
        if self.0.len() > MAX_CONNECTIONS {
            let stranger = self.0.iter().position(|it| !it.0.0.load(Ordering::Relaxed));
            stranger.and_then(|it| self.0.remove(it)).inspect(|it| it.1.abort());
        }
    }
}
