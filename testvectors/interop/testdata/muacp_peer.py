"""A µACP test peer whose CoAP, OSCORE and EDHOC are aiocoap's and lakers'.

It serves and sends on one loopback socket. Its first line of output is its
address. It then reads one JSON command a line, and answers each with one line.
An ASK is answered with its payload reversed.
"""

import asyncio
import json
import socket
import statistics
import struct
import sys
import time

import aiocoap
import cbor2
from aiocoap import credentials, edhoc, oscore, resource
from aiocoap.oscore_sitewrapper import OscoreSiteWrapper
from aiocoap.transports.oscore import OSCOREAddress

FORMAT = 65000
PING, TELL, ASK, OBSERVE = range(4)


class Messages(resource.Resource):
    def __init__(self):
        super().__init__()
        self.sequence = 0
        self.told = asyncio.Queue()

    def pack(self, correlation, qos, verb, tlvs, payload):
        self.sequence = (self.sequence + 1) % 65536
        return struct.pack(">HHBxH", self.sequence, correlation, qos << 6 | verb << 4, len(tlvs)) + tlvs + payload

    @staticmethod
    def unpack(data):
        _, correlation, kind, size = struct.unpack_from(">HHBxH", data)
        return {
            "correlation": correlation, "qos": kind >> 6, "verb": kind >> 4 & 3,
            "tlvs": data[8:8 + size].hex(), "payload": data[8 + size:].hex(),
        }

    async def render_post(self, request):
        m = self.unpack(request.payload)
        if request.opt.content_format != FORMAT:
            return aiocoap.Message(code=aiocoap.UNSUPPORTED_CONTENT_FORMAT)
        if m["verb"] != PING and not isinstance(request.remote, OSCOREAddress):
            return aiocoap.Message(code=aiocoap.UNAUTHORIZED)
        if m["verb"] == TELL:
            self.told.put_nowait(m)
            return aiocoap.Message(code=aiocoap.CHANGED)
        payload = bytes.fromhex(m["payload"])
        if payload == b"slow":
            await asyncio.sleep(0.5)
        reply = self.pack(m["correlation"], m["qos"], TELL, b"", payload[::-1])
        return aiocoap.Message(code=aiocoap.CHANGED, content_format=FORMAT, payload=reply)


class Peer:
    def __init__(self, context, messages, address):
        self.context, self.messages, self.address = context, messages, address
        self.target = None

    async def fixed(self, target, directory):
        self.target = target
        keys = oscore.FilesystemSecurityContext(directory)
        self.context.client_credentials[f"coap://{target}/*"] = keys
        self.context.server_credentials[":peer"] = keys
        return {}

    async def edhoc(self, target, key, own, peer, by_value, combined):
        self.target = target
        entry = edhoc.EdhocCredentials(
            suite=2, method=3, own_cred_style="by-value" if by_value else "by-key-id",
            private_key={1: 2, -1: 1, -4: bytes.fromhex(key)},
            own_cred={14: cbor2.loads(bytes.fromhex(own))}, peer_cred={14: cbor2.loads(bytes.fromhex(peer))},
            use_combined_edhoc=combined,
        )
        entry.authenticated_claims = ["peer"]
        self.context.client_credentials[f"coap://{target}/*"] = entry
        self.context.server_credentials[f"coap://{self.address}/*"] = entry
        return {}

    async def send(self, verb, qos, correlation, tlvs="", payload="", outer=False):
        request = aiocoap.Message(
            code=aiocoap.POST, uri=f"coap://{self.target}/muacp", content_format=FORMAT,
            transport_tuning=aiocoap.Reliable() if qos == 1 else aiocoap.Unreliable(),
            payload=self.messages.pack(correlation, qos, verb, bytes.fromhex(tlvs), bytes.fromhex(payload)),
        )
        # With no inner blocks, aiocoap cuts up the protected message.
        response = await self.context.request(request, handle_blockwise=not outer).response
        assert isinstance(response.remote, OSCOREAddress), "the response was not protected"
        return {"code": response.code.dotted} | (Messages.unpack(response.payload) if response.payload else {})

    async def discover(self):
        request = aiocoap.Message(code=aiocoap.GET, uri=f"coap://{self.target}/.well-known/muacp")
        response = await self.context.request(request).response_raising
        return {"max_payload": cbor2.loads(response.payload)["max-payload"]}

    async def told(self):
        return await self.messages.told.get()

    async def time(self, count):
        times = []
        for i in range(count):
            began = time.perf_counter_ns()
            reply = await self.send(ASK, 1, i, payload="00" * 32)
            times.append(time.perf_counter_ns() - began)
            assert len(reply["payload"]) == 64
        return {"nanoseconds": statistics.median_low(times)}


async def main():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    messages, site, keys = Messages(), resource.Site(), credentials.CredentialsMap()
    site.add_resource(["muacp"], messages)
    context = await aiocoap.Context.create_server_context(
        OscoreSiteWrapper(site, keys), bind=("::ffff:127.0.0.1", port), server_credentials=keys, transports=["oscore", "udp6"])
    context.server_credentials = keys
    peer = Peer(context, messages, f"127.0.0.1:{port}")
    print(json.dumps({"address": peer.address}))
    while line := await asyncio.to_thread(sys.stdin.readline):
        command = json.loads(line)
        print(json.dumps(await getattr(peer, command["op"])(**command["args"])))


asyncio.run(main())
