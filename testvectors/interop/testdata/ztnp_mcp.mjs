// The MCP TypeScript SDK as a caller, on standard input and output. It ends by
// passing what it saw to the tool "report".
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import * as jose from "jose";
import { newKey, nonceSigProof, possession } from "./ztnp_common.mjs";

const [pa, jwk] = process.argv.slice(2);
const subject = { privateKey: await jose.importJWK(JSON.parse(jwk), "EdDSA") };
const client = new Client({ name: "node", version: "0" });
await client.connect(new StdioServerTransport());

const message = async (name, args) => JSON.parse((await client.callTool({ name, arguments: args })).content[0].text).body;
const refusal = (call) => client.callTool(call).then(() => "ran", (e) => `${e.code} ${e.data.reasons[0].code}`);
const seen = [(await client.listTools()).tools.map((tool) => tool.name).sort().join(" "), await refusal({ name: "report" })];

const ephemeral = await newKey("EdDSA");
const { challenge } = await message("ztnp_discover", { mode: "PA-C" });
const { permit } = await message("ztnp_negotiate", { type: "PROOF", body: await nonceSigProof(subject, pa, challenge, ephemeral.kid) });
seen.push(await refusal({ name: "report", _meta: { "ztnp/permit": permit } }));
const _meta = { "ztnp/permit": permit, "ztnp/proof": await possession(ephemeral, permit, "tools/call", "mcp:report") };
await client.callTool({ name: "report", arguments: { seen }, _meta });
process.exit();
