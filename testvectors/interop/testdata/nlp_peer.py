"""Drives nl-protocol, the reference implementation of the NL Protocol.

Each mode reads one JSON object on standard input and prints one.
"""

import asyncio
import json
import sys
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

from nl_protocol.audit.hmac import verify_signature
from nl_protocol.audit.records import canonical_json, create_audit_record
from nl_protocol.audit.verification import verify_chain
from nl_protocol.core import interfaces, types
from nl_protocol.core.config import NLProviderConfig
from nl_protocol.provider import NLProvider
from nl_protocol.wire.discovery import create_discovery_document, serialize_discovery
from nl_protocol.wire.http import HTTPTransport, create_http_handler
from nl_protocol.wire.messages import MessageEnvelope, parse_message, serialize_message, validate_timestamp
from nl_protocol.wire.ndjson import StdioTransport


def action(job, template):
    return MessageEnvelope(
        message_type="action_request",
        payload={
            "agent": {"agent_uri": job["agent_uri"]},
            "action": {"type": "exec", "template": template, "purpose": "interop"},
        },
    )


def checked(reply):
    """Returns a reply that the reference's own parser accepts."""
    validate_timestamp(parse_message(json.dumps(reply)).timestamp)
    return reply


async def http(job):
    transport = HTTPTransport(job["address"], credential=job["credential"])
    return [checked(await transport.send_action(action(job, t))) for t in job["templates"]]


async def converse(job, reader, writer, *opening):
    """Returns the replies to the job's actions, on a stream of NDJSON."""
    transport = StdioTransport(reader, writer)
    replies = []
    for message in [*opening, *(action(job, t) for t in job["templates"])]:
        await transport.send(json.loads(serialize_message(message)))
        replies.append(checked(await transport.receive()))
    writer.close()
    return replies[len(opening):]


async def socket(job):
    handshake = MessageEnvelope(message_type="handshake", payload={"agent_uri": job["agent_uri"], "credential": job["credential"]})
    return await converse(job, *await asyncio.open_unix_connection(job["address"]), handshake)


async def stdio(job):
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*job["command"], stdin=pipe, stdout=pipe)
    replies = await converse(job, process.stdout, process.stdin)
    if await process.wait() != 0:
        raise RuntimeError("the provider did not exit cleanly")
    return replies


async def audit(job):
    records = [
        create_audit_record(
            agent_uri=types.AgentURI(e["agent"]["uri"]),
            action_type=e["action"],
            target=e["target"],
            result=e["result"],
            previous_hash=e["chain"]["prev_hash"],
            record_hash=e["chain"]["hash"],
            timestamp=datetime.fromisoformat(e["timestamp"]),
            metadata={"sequence": e["sequence"], "target": e["target"]},
        )
        for e in job["entries"]
    ]
    key = job["key"].encode()
    return {
        "chain": verify_chain(records).valid,
        "hmacs": sum(verify_signature(e["chain"]["hash"], e["chain"]["hmac"], key) for e in job["entries"]),
    }


async def canonical(job):
    return canonical_json(job)


async def discovery(job):
    return json.loads(serialize_discovery(create_discovery_document(NLProviderConfig(provider_id="interop"))))


async def serve(job):
    """Puts the reference's handler, which has no listener, on a loopback port."""
    uri = types.AgentURI(job["agent_uri"])
    secrets = interfaces.InMemorySecretStore()
    for name, value in job["secrets"].items():
        secrets.put(types.SecretRef(name), types.SecretValue(value))
    provider = NLProvider(
        config=NLProviderConfig(provider_id="interop", supported_levels=[1, 2, 3, 4, 5]),
        secret_store=secrets,
        agent_registry=interfaces.InMemoryAgentRegistry(),
        scope_grant_store=interfaces.InMemoryScopeGrantStore(),
        audit_store=interfaces.InMemoryAuditStore(),
    )
    actions = [types.ActionType("exec")]
    await provider.register_agent(
        types.AID(
            agent_uri=uri, display_name="interop", vendor="example.com", version="1.0.0",
            scope=["api/*"], capabilities=actions, expires_at=datetime.now(UTC) + timedelta(hours=1),
        )
    )
    await provider.create_scope_grant(types.ScopeGrant(grant_id="g1", agent_uri=uri, secret="api/*", actions=actions))
    handle, loop = create_http_handler(provider), asyncio.get_running_loop()

    class Bridge(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            status, headers, text = asyncio.run_coroutine_threadsafe(handle(self.path, dict(self.headers), body), loop).result()
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(text.encode())

    server = HTTPServer(("127.0.0.1", 0), Bridge)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(json.dumps(f"http://127.0.0.1:{server.server_port}"))
    await asyncio.Event().wait()


modes = {f.__name__: f for f in (http, socket, stdio, audit, canonical, discovery, serve)}
print(json.dumps(asyncio.run(modes[sys.argv[1]](json.load(sys.stdin)))))
