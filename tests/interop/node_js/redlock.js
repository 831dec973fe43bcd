// Version 4 sends its scripts with every call. Version 5 calls them by digest.

import assert from "node:assert/strict";
import { test } from "node:test";

import Redlock4 from "redlock";
import Redlock5 from "redlock5";

import { ioredis, names } from "./connections.js";

const TTL_MS = 1_000_000;
const versions = [
  { version: 4, Redlock: Redlock4, release: (lock) => lock.unlock() },
  { version: 5, Redlock: Redlock5, release: (lock) => lock.release() },
];

for (const port of ["plain", "cluster"]) {
  for (const { version, Redlock, release } of versions) {
    test(`${port}, version ${version}: a lock is held, extended and released`, async (t) => {
      const client = ioredis(t, port);
      const redlock = new Redlock([client], { retryCount: 0 });
      for (const name of names(`${port}:${version}`)) {
        const [from, to] = [`{${name}}:from`, `{${name}}:to`];
        const lock = await redlock.acquire([from, to], TTL_MS);
        await assert.rejects(redlock.acquire([to], TTL_MS));
        const extended = await lock.extend(5 * TTL_MS);
        assert.ok((await client.pttl(from)) > TTL_MS);
        await release(extended);
        await release(await redlock.acquire([to], TTL_MS));
      }
    });

    test(`${port}, version ${version}: contenders take turns`, async (t) => {
      const total = `${port}:${version}:total`;
      const clients = [ioredis(t, port), ioredis(t, port), ioredis(t, port)];
      const contend = async (client) => {
        const redlock = new Redlock([client], { retryCount: -1, retryDelay: 3, retryJitter: 2 });
        for (let round = 0; round < 8; round++) {
          const lock = await redlock.acquire(["contended"], TTL_MS);
          await client.set(total, Number(await client.get(total)) + 1);
          await release(lock);
        }
      };
      await Promise.all(clients.map(contend));
      assert.equal(await clients[0].get(total), "24");
    });
  }
}
