//! The gateway as the client of one MCP server. It trusts nothing that the server sends.

mod address;
mod bounded;
mod process;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ClientRequest, JsonObject,
    ListToolsRequest, PaginatedRequestParams, ProtocolVersion, ServerResult, Tool,
};
use rmcp::service::{
    ClientInitializeError, ClientLifecycleMode, NotificationContext, RunningService,
    serve_client_with_lifecycle,
};
use rmcp::transport::async_rw::AsyncRwTransport;
use rmcp::transport::streamable_http_client::{
    StreamableHttpClientTransport, StreamableHttpClientTransportConfig,
};
use rmcp::{ClientHandler, RoleClient, ServiceError};

pub use self::address::Address;
use self::bounded::Bounded;
use self::process::Process;
pub use self::process::{Host, SESSION};
use crate::http;

const MAX_MESSAGE_BYTES: usize = 16 << 20;
const MAX_TOOLS: usize = 512;
const MAX_TOOLS_BYTES: usize = 2 << 20;
const MAX_PAGES: usize = 64;
/// For a server to start, and for it to list its tools.
const PATIENCE: Duration = Duration::from_secs(30);

/// It offers a server nothing: no sampling, no roots, no questions to the user.
#[derive(Default)]
struct Listener {
    has_news: Arc<AtomicBool>,
}

impl ClientHandler for Listener {
    async fn on_tool_list_changed(&self, _: NotificationContext<RoleClient>) {
        self.has_news.store(true, Relaxed);
    }
}

pub struct Link {
    client: RunningService<RoleClient, Listener>,
    process: Option<Process>,
}

impl Link {
    /// `initialize` comes first, as an older server may not survive another greeting.
    pub async fn open(address: &Address, host: &Host) -> Result<Self> {
        let first = match Self::open_by(address, host, ClientLifecycleMode::Initialize).await {
            Err(error)
                if matches!(address, Address::Http { .. })
                    && error.is::<ClientInitializeError>() =>
            {
                error
            }
            Err(error)
                if matches!(error.downcast_ref(), Some(ClientInitializeError::JsonRpcError(_))) =>
            {
                error
            }
            settled => return settled,
        };
        let stateless = ClientLifecycleMode::Discover {
            preferred_versions: vec![ProtocolVersion::V_2026_07_28],
        };
        Self::open_by(address, host, stateless).await.map_err(|_| first)
    }

    async fn open_by(address: &Address, host: &Host, mode: ClientLifecycleMode) -> Result<Self> {
        match address {
            Address::Stdio(launch) => {
                let (process, output, input) = Process::start(launch, host)?;
                let transport =
                    AsyncRwTransport::new(output, input).with_max_line_length(MAX_MESSAGE_BYTES);
                match in_time(serve_client_with_lifecycle(
                    Listener::default(),
                    Bounded::new(transport),
                    mode,
                ))
                .await
                {
                    Ok(client) => Ok(Self { client, process: Some(process) }),
                    Err(error) => Err(with_last_words(error, Some(&process)).await),
                }
            }
            Address::Http { url, headers } => {
                let headers = headers
                    .iter()
                    .map(|(name, value)| anyhow::Ok((name.try_into()?, value.try_into()?)));
                let config = StreamableHttpClientTransportConfig::with_uri(url.as_str())
                    .custom_headers(headers.collect::<Result<_>>()?)
                    .max_sse_event_size(MAX_MESSAGE_BYTES)
                    .max_json_response_size(MAX_MESSAGE_BYTES);
                let transport = StreamableHttpClientTransport::with_client(
                    http::client_for(url).await?,
                    config,
                );
                let client = in_time(serve_client_with_lifecycle(
                    Listener::default(),
                    Bounded::new(transport),
                    mode,
                ))
                .await?;
                Ok(Self { client, process: None })
            }
        }
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_transport_closed()
    }

    /// Whether the server has said that its tools changed since they were listed.
    pub fn has_news(&self) -> bool {
        self.client.service().has_news.load(Relaxed)
    }

    /// Never from a cache, which would hide a change.
    pub async fn tools(&self) -> Result<Vec<Tool>> {
        self.client.service().has_news.store(false, Relaxed);
        let list = async {
            let (mut tools, mut cursor, mut bytes) = (Vec::new(), None, 0);
            for _ in 0..MAX_PAGES {
                let request = ListToolsRequest::with_param(
                    PaginatedRequestParams::default().with_cursor(cursor),
                );
                let reply =
                    self.client.send_request(ClientRequest::ListToolsRequest(request)).await?;
                let ServerResult::ListToolsResult(page) = reply else {
                    bail!("its list of tools is malformed")
                };
                bytes += serde_json::to_vec(&page.tools)?.len();
                ensure!(
                    bytes <= MAX_TOOLS_BYTES,
                    "its tools are larger than {} MiB",
                    MAX_TOOLS_BYTES >> 20
                );
                tools.extend(page.tools);
                ensure!(tools.len() <= MAX_TOOLS, "it has more than {MAX_TOOLS} tools");
                cursor = page.next_cursor.filter(|it| !it.is_empty());
                if cursor.is_none() {
                    return Ok(tools);
                }
            }
            bail!("its list of tools has more than {MAX_PAGES} pages")
        };
        match in_time(list).await {
            Err(error) => Err(with_last_words(error, self.process.as_ref()).await),
            listed => listed,
        }
    }

    /// If this is dropped or the time is up, the server is told to stop.
    pub async fn call(
        &self,
        tool: &str,
        arguments: Option<JsonObject>,
        timeout: Duration,
    ) -> Result<CallToolResult> {
        let mut request = CallToolRequestParams::new(tool.to_owned());
        request.arguments = arguments;
        let reply = tokio::time::timeout(timeout, self.client.call_tool_once(request)).await;
        match reply.with_context(|| format!("it did not answer within {timeout:?}"))? {
            Ok(CallToolResponse::Complete(result)) => Ok(result),
            Ok(_) => bail!("it wants input or a task, which the gateway does not relay"),
            Err(ServiceError::McpError(error)) => bail!("{}", error.message),
            Err(error) => Err(with_last_words(error.into(), self.process.as_ref()).await),
        }
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T, impl Into<anyhow::Error>>>) -> Result<T> {
    let done = tokio::time::timeout(PATIENCE, work).await;
    done.map_err(|_| anyhow!("it did not answer within {PATIENCE:?}"))?.map_err(Into::into)
}

async fn with_last_words(error: anyhow::Error, process: Option<&Process>) -> anyhow::Error {
    let Some(process) = process else { return error };
    // The wrapper writes why after the pipes have closed.
    tokio::time::sleep(Duration::from_millis(100)).await;
    match process.last_words() {
        words if words.is_empty() => error,
        words => error.context(words),
    }
}
