// Usage: node bridge.js ioredis|node-redis HOST PORT
//
// Lends a cluster client, with its default settings, to the Python tests. Each line of input is a JSON array of
// commands, which run concurrently. Each line of output has their outcomes, as clients.py describes them.

import { argv, exit, stdin, stdout } from "node:process";
import { createInterface } from "node:readline";

import { Cluster } from "ioredis";
import * as nodeRedis from "redis";

const isSocketError = (error) => ["ECONNREFUSED", "ECONNRESET", "EPIPE"].includes(error.code);

const libraries = {
  ioredis: {
    create: (host, port) => new Cluster([{ host, port }], { lazyConnect: true }),
    isDisconnection: (error) => error.message.endsWith("Connection is closed."),
  },
  "node-redis": {
    create: (host, port) => nodeRedis.createCluster({ rootNodes: [{ socket: { host, port } }] }),
    // It queues commands for a node that has gone, until they time out or it drops the node.
    isDisconnection: (error) =>
      [nodeRedis.SocketClosedUnexpectedlyError, nodeRedis.TimeoutError, nodeRedis.DisconnectsClientError].some(
        (type) => error instanceof type,
      ),
  },
};

const [name, host, port] = argv.slice(2);
const library = libraries[name];
const client = library.create(host, Number(port));
// Without a listener, a failed reconnection would end the process. What counts is what a command's caller sees.
client.on("error", () => {});
await client.connect();

async function run([command, ...args]) {
  try {
    return { reply: await client[command](...args) };
  } catch (error) {
    const disconnected = isSocketError(error) || library.isDisconnection(error);
    return { error: `${error.constructor.name}: ${error.message}`, disconnected };
  }
}

for await (const line of createInterface({ input: stdin })) {
  stdout.write(`${JSON.stringify(await Promise.all(JSON.parse(line).map(run)))}\n`);
}
exit();
