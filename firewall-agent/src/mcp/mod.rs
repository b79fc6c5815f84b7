//! The MCP gateway: one server that offers the tools of all the others. HTTP carries it, and the
//! control socket does for `skillwall mcp`.

pub mod message;
pub mod web;

use std::sync::Arc;

use anyhow::Result;
use firewall_policy::{RunId, SessionId, SkillName, Verdict, quoted};
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, Implementation,
    ListToolsResult, PaginatedRequestParams, ServerCapabilities, ServerConfig,
};
use rmcp::service::RequestContext;
use rmcp::transport::async_rw::AsyncRwTransport;
use rmcp::{ErrorData, RoleServer, ServerHandler, ServiceExt};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::net::UnixStream;

use crate::refusal::Refusal;
use crate::service::{Caller, Relayed, Service};
use crate::views::CallRequest;

/// What a client says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Client {
    pub run: RunId,
    pub session: Option<SessionId>,
    pub skill: Option<SkillName>,
}

#[derive(Clone)]
pub struct Gateway {
    pub service: Arc<Service>,
    pub caller: Caller,
    pub client: Client,
}

impl Gateway {
    /// Until the client hangs up.
    pub async fn serve_stream(self, stream: UnixStream) -> Result<()> {
        let (input, output) = stream.into_split();
        let transport =
            AsyncRwTransport::new(input, output).with_max_line_length(2 * message::MAX_BYTES);
        self.serve(transport).await?.waiting().await?;
        Ok(())
    }

    fn context(&self) -> CallRequest {
        let Client { run, session, skill } = self.client.clone();
        CallRequest { run_id: Some(run), session_id: session, skill, ..CallRequest::default() }
    }
}

fn tool_error(text: String) -> CallToolResult {
    CallToolResult::error(vec![ContentBlock::text(text)])
}

impl ServerHandler for Gateway {
    fn get_info(&self) -> ServerConfig {
        let name = Implementation::new("skillwall", env!("CARGO_PKG_VERSION"));
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(name)
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        Ok(ListToolsResult::with_all_items(
            self.service.offered_tools(&self.context(), self.caller).await,
        ))
    }

    async fn call_tool(
        &self,
        call: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let arguments = call.arguments.map_or(Value::Null, Value::Object);
        let request =
            CallRequest { tool: Some(call.name.to_string()), arguments, ..self.context() };
        let relayed =
            context.ct.run_until_cancelled(self.service.relay(request, self.caller)).await;
        Ok(CallToolResponse::Complete(
            match relayed
                .ok_or_else(|| ErrorData::internal_error("the call was cancelled", None))?
            {
                Ok(Relayed::Answered(result, notices)) => {
                    let mut result = result.unwrap_or_else(tool_error);
                    result.content.extend(notices.for_a_model().map(ContentBlock::text));
                    result
                }
                Ok(Relayed::Stopped(judged)) => {
                    let is_held = judged.decision.verdict == Verdict::PendingApproval
                        && judged.approval_id.is_some();
                    let next = if is_held {
                        ". Once a person has approved it, make the same call again"
                    } else {
                        ""
                    };
                    tool_error(format!("firewall deny: {}{next}", judged.refusal()))
                }
                Ok(Relayed::Unknown) => {
                    return Err(ErrorData::invalid_params(
                        format!("there is no tool {}", quoted(&call.name)),
                        None,
                    ));
                }
                Err(error) if error.is::<Refusal>() => {
                    return Err(ErrorData::invalid_params(error.to_string(), None));
                }
                Err(error) => {
                    tool_error(format!("firewall deny: the call could not be judged: {error:#}"))
                }
            },
        ))
    }
}
