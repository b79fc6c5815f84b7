"""The official SDK as a client of the gateway, or as an HTTP server behind it."""

import asyncio
import json
import os
import sys

import httpx2
from mcp import Client, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client
from mcp.server import MCPServer

GATEWAY = "http://127.0.0.1:9477/api/v1/firewall/mcp"
PAGES = ["http://127.0.0.1/", "http://127.0.0.1/private", "http://127.0.0.1:81/"]


def serve():
    server = MCPServer("sums", log_level="ERROR")

    @server.tool()
    def add(a: int, b: int) -> int:
        """Adds two numbers."""
        return a + b

    server.run("streamable-http")


def gateway(transport):
    if transport == "stdio":
        arguments = ["mcp", "--socket", "control.sock"]
        return StdioServerParameters(command="./skillwall", args=arguments)
    headers = {"Authorization": f"Bearer {os.environ['TOKEN']}"}
    web = httpx2.AsyncClient(headers=headers, timeout=120)
    return streamable_http_client(GATEWAY, http_client=web)


async def fetch(client, url):
    result = await client.call_tool("web.fetch", {"url": url, "raw": True})
    text = " ".join(part.text for part in result.content)
    return f"{'error' if result.is_error else 'ok'}: {text}"


async def use(transport, mode):
    async with Client(gateway(transport), mode=mode) as client:
        tools = (await client.list_tools()).tools
        added = await client.call_tool("sums.add", {"a": 2, "b": 3})
        return {
            "version": client.protocol_version,
            "tools": [tool.name for tool in tools],
            "sum": added.structured_content,
            "fetched": [await fetch(client, url) for url in PAGES],
        }


if sys.argv[1] == "serve":
    serve()
else:
    print(json.dumps(asyncio.run(use(*sys.argv[1:]))))
