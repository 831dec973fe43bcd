// This is ioredis behind Sentinel. It adds each visitor on its input to a set, and records the port and the set.

import { appendFileSync } from "node:fs";
import process from "node:process";
import { createInterface } from "node:readline";
import { URL } from "node:url";

import { Redis } from "ioredis";

const { REDIS_URL, SENTINEL_PORTS, JOURNAL } = process.env;
const url = new URL(REDIS_URL);
const redis = new Redis({
  sentinels: SENTINEL_PORTS.split(",").map((port) => ({ host: "127.0.0.1", port: Number(port) })),
  name: url.hostname,
  db: Number(url.pathname.slice(1)),
});

for await (const visitor of createInterface({ input: process.stdin })) {
  await redis.sadd("visitors", visitor);
  const visitors = await redis.smembers("visitors");
  appendFileSync(JOURNAL, `${redis.stream.remotePort} ${visitors.toSorted().join(" ")}\n`);
}
