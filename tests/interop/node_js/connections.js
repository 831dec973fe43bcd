// Each library's two kinds of client, with default settings. A client is closed when its test ends.

import { env } from "node:process";

import { Cluster, Redis } from "ioredis";
import { createClient, createCluster } from "redis";

export const { PLAIN_URL, CLUSTER_URL } = env;

// Enough names that some belong to each node.
export const names = (prefix) => Array.from({ length: 12 }, (_, index) => `${prefix}:${index}`);

export function ioredis(t, port) {
  const client = port === "plain" ? new Redis(PLAIN_URL) : new Cluster([CLUSTER_URL], { shardedSubscribers: true });
  t.after(() => client.disconnect());
  return client;
}

export async function nodeRedis(t, port) {
  const client =
    port === "plain" ? createClient({ url: PLAIN_URL }) : createCluster({ rootNodes: [{ url: CLUSTER_URL }] });
  await client.connect();
  t.after(() => client.destroy());
  return client;
}
