// Uses the server through node-redis, as an application would. Its arguments are a URL and the protocol's version.
import assert from "node:assert/strict";
import { createRequire } from "node:module";

const { createClient } = createRequire(new URL("../../.ci/", import.meta.url))("redis");
const [url, version] = process.argv.slice(2);
const client = await createClient({ url, RESP: Number(version), name: "test" }).connect();

await client.flushAll();
await client.cms.initByDim("{user}/views", 2000, 5);
assert.deepEqual(await client.cms.incrBy("{user}/views", { item: "/home", incrementBy: 3 }), [3]);
assert.deepEqual(await client.cms.info("{user}/views"), { width: 2000, depth: 5, count: 3 });
await assert.rejects(client.cms.query("missing", "/home"), /CMS: key does not exist/);

await client.topK.reserve("top", 2);
assert.deepEqual(await client.topK.add("top", ["a", "b", "b", "c"]), [null, null, null, "a"]);
assert.deepEqual(await client.topK.query("top", ["a", "b"]), [false, true]);
assert.deepEqual((await client.topK.listWithCount("top"))[0], { item: "b", count: 2 });
assert.equal((await client.topK.info("top")).decay, 0.9);

assert.deepEqual(await client.multi().cms.query("{user}/views", "/home").expire("top", 60).exec(), [[3], 1]);
for await (const keys of client.scanIterator({ MATCH: "{*" })) assert.deepEqual(keys, ["{user}/views"]);
await client.close();
console.log("done");
