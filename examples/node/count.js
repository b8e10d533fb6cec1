// Creates a sketch, streams keys into it, retries safely, queries, and reads an error's details.
//
// With `oftener serve` running:
//
//     npm install --prefix examples/node
//     node examples/node/count.js [HOST:PORT]

import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import protobuf from "protobufjs";

// Counts have 64 bits, so they come as strings.
const includeDirs = [fileURLToPath(new URL("../../proto", import.meta.url))];
const api = loadSync("oftener/v1/sketch_service.proto", { includeDirs, longs: String, defaults: true });
const Service = grpc.makeClientConstructor(
  /** @type {grpc.ServiceDefinition} */ (api["oftener.v1.SketchService"]),
  "SketchService",
);
const stub = new Service(process.argv[2] ?? "127.0.0.1:7411", grpc.credentials.createInsecure());

// The fields of google.rpc that are read here.
const rpc = protobuf.parse(`syntax = "proto3";
  message Status { message Any { string type_url = 1; bytes value = 2; } repeated Any details = 3; }
  message ErrorInfo { string reason = 1; map<string, string> metadata = 3; }
  message RetryInfo { message Duration { int64 seconds = 1; int32 nanos = 2; } Duration retry_delay = 1; }`).root;

const name = "tenants/default/sketches/pages-from-node";
const metadata = new grpc.Metadata({ waitForReady: true });
if (process.env.OFTENER_TOKEN) metadata.set("authorization", `Bearer ${process.env.OFTENER_TOKEN}`);

/** @type {(type: string, bytes: Uint8Array) => Record<string, any>} */
const decode = (type, bytes) => rpc.lookupType(type).decode(bytes);

/** The error's detail of this type, if it has one. @type {(error: grpc.ServiceError, type: string) => Record<string, any> | undefined} */
function detail(error, type) {
  const [status] = error.metadata.get("grpc-status-details-bin");
  /** @type {{ typeUrl: string, value: Uint8Array }[]} */
  const details = status ? decode("Status", Buffer.from(status)).details : [];
  const packed = details.find(({ typeUrl }) => typeUrl.endsWith(`/google.rpc.${type}`));
  return packed && decode(type, packed.value);
}

/**
 * Sends the same request until it is answered. A write must have a request id, so that it counts once.
 * @type {(method: string, request: object, delay?: number) => Promise<Record<string, any>>}
 */
function retrying(method, request, delay = 100) {
  const call = promisify(stub[method]).call(stub, request, metadata, { deadline: Date.now() + 5000 });
  return call.catch(async (/** @type {grpc.ServiceError} */ error) => {
    const advice = detail(error, "RetryInfo")?.retryDelay;
    const mayPass = advice || [grpc.status.UNAVAILABLE, grpc.status.DEADLINE_EXCEEDED].includes(error.code);
    if (!mayPass || delay > 5000) throw error;
    await sleep(Math.max(delay, advice ? Number(advice.seconds) * 1000 + advice.nanos / 1e6 : 0));
    return retrying(method, request, 2 * delay);
  });
}

/** A string would be taken for base64. @type {(...keys: string[]) => Buffer[]} */
const bytes = (...keys) => keys.map((key) => Buffer.from(key));

const create = {
  parent: "tenants/default",
  sketchId: name.split("/").at(-1),
  sketch: { settings: { memoryBytes: 64 * 1024 } },
};
await retrying("createSketch", { ...create, requestId: randomUUID() }).catch(
  (/** @type {grpc.ServiceError} */ error) => {
    if (error.code !== grpc.status.ALREADY_EXISTS) throw error;
  },
);

// One id for the run, and a number for each batch: after a failure, send again from the first that is unacknowledged.
const [stream, run] = [stub.streamInsert(metadata), randomUUID()];
for (let sequence = 1; sequence <= 100; sequence++) {
  stream.write({ insert: { name, batch: { keys: bytes("/home", "/about", "/home") }, requestId: run, sequence } });
}
stream.end();
console.log(`acknowledged ${(await stream.toArray()).length} batches`);

// As if the first reply had been lost.
const once = { name, batch: { keys: bytes("/pay"), weights: [7] }, requestId: randomUUID() };
await retrying("insert", once);
console.log(`sent twice, and known as a repeat: ${(await retrying("insert", once)).repeated}`);

const keys = bytes("/home", "/pay");
const { estimate, lower, upper } = (await retrying("query", { name, batch: { keys } })).estimates;
keys.forEach((key, at) => console.log(`${key}: ${estimate[at]} (${lower[at]} to ${upper[at]})`));

await retrying("insert", { name, batch: { keys, weights: [1, -1] }, requestId: randomUUID() }).catch(
  (/** @type {grpc.ServiceError} */ error) => {
    const info = detail(error, "ErrorInfo");
    console.log(`refused: ${info?.reason} at entry ${info?.metadata.entry}`);
  },
);
stub.close();
