import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";

import { ioredis, names } from "./connections.js";

for (const port of ["plain", "cluster"]) {
  test(`${port}: collections in a transaction`, async (t) => {
    const client = ioredis(t, port);
    for (const name of names(`${port}:multi`)) {
      const outcomes = await client
        .multi()
        .hset(`{${name}}:user`, { name: "Ada", visits: 1 })
        .hgetall(`{${name}}:user`)
        .zadd(`{${name}}:scores`, 1.5, "ada", 1, "bob")
        .zrevrank(`{${name}}:scores`, "ada")
        .exec();
      assert.deepEqual(outcomes, [2, { name: "Ada", visits: "1" }, 2, 0].map((reply) => [null, reply]));
    }
  });

  test(`${port}: a watched key that changes stops the transaction`, async (t) => {
    const [client, rival] = [ioredis(t, port), ioredis(t, port)];
    for (const key of names(`${port}:watch`)) {
      await client.watch(key);
      await rival.set(key, "rival");
      assert.equal(await client.multi().set(key, "mine").exec(), null);
      await client.watch(key);
      assert.deepEqual(await client.multi().get(key).exec(), [[null, "rival"]]);
    }
  });

  test(`${port}: a script is sent once and then called by its digest`, async (t) => {
    const client = ioredis(t, port);
    client.defineCommand("enqueue", { numberOfKeys: 1, lua: "return redis.call('RPUSH', KEYS[1], unpack(ARGV))" });
    for (const key of names(`${port}:script`)) {
      assert.deepEqual([await client.enqueue(key, "a", "b"), await client.enqueue(key, "c")], [2, 3]);
    }
  });

  test(`${port}: channels, patterns and sharded channels`, async (t) => {
    const [subscriber, publisher] = [ioredis(t, port), ioredis(t, port)];
    await subscriber.psubscribe("news:*");
    for (const channel of names("news")) {
      await subscriber.subscribe(channel);
      const heard = Promise.all([once(subscriber, "message"), once(subscriber, "pmessage")]);
      await publisher.publish(channel, "hello");
      assert.deepEqual(await heard, [[channel, "hello"], ["news:*", channel, "hello"]]);
    }
    for (const channel of names("shard")) {
      await subscriber.ssubscribe(channel);
      const heard = once(subscriber, "smessage");
      await publisher.spublish(channel, "hello");
      assert.deepEqual((await heard).slice(0, 2), [channel, "hello"]);
    }
  });

  test(`${port}: a worker waits for jobs`, async (t) => {
    const [worker, producer] = [ioredis(t, port), ioredis(t, port)];
    for (const queue of names(`${port}:queue`)) {
      const [job] = await Promise.all([worker.brpop(queue, 0), producer.lpush(queue, "job")]);
      assert.deepEqual(job, [queue, "job"]);
    }
    assert.equal(await worker.brpop("idle", 0.01), null);
  });
}

test("plain: a transaction and a scan over keys of many slots", async (t) => {
  const client = ioredis(t, "plain");
  const keys = names("spread");
  const outcomes = await client.multi(keys.map((key) => ["sadd", key, "a", "b"])).exec();
  assert.deepEqual(outcomes, keys.map(() => [null, 2]));
  const pages = await client.scanStream({ match: "spread:*" }).toArray();
  assert.deepEqual(new Set(pages.flat()), new Set(keys));
});
