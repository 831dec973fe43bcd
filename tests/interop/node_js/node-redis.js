import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { test } from "node:test";

import { WatchError } from "redis";

import { names, nodeRedis } from "./connections.js";

for (const port of ["plain", "cluster"]) {
  test(`${port}: collections in a transaction`, async (t) => {
    const client = await nodeRedis(t, port);
    for (const name of names(`${port}:multi`)) {
      const [, user, , scores, ttls] = await client
        .multi()
        .hSet(`{${name}}:user`, { name: "Ada", visits: 1 })
        .hGetAll(`{${name}}:user`)
        .zAdd(`{${name}}:scores`, { value: "ada", score: 1.5 })
        .zRangeWithScores(`{${name}}:scores`, 0, -1)
        .hExpire(`{${name}}:user`, ["visits", "missing"], 1000)
        .exec();
      assert.deepEqual({ ...user }, { name: "Ada", visits: "1" });
      assert.deepEqual(scores, [{ value: "ada", score: 1.5 }]);
      assert.deepEqual(ttls, [1, -2]);
    }
  });

  test(`${port}: a script is loaded once and called for keys of every node`, async (t) => {
    const client = await nodeRedis(t, port);
    const digest = await client.scriptLoad("return redis.call('RPUSH', KEYS[1], unpack(ARGV))");
    for (const key of names(`${port}:script`)) {
      assert.equal(await client.evalSha(digest, { keys: [key], arguments: ["a", "b"] }), 2);
    }
  });

  test(`${port}: channels, patterns and sharded channels`, async (t) => {
    const [subscriber, publisher] = [await nodeRedis(t, port), await nodeRedis(t, port)];
    const inbox = new EventEmitter();
    const listener = (kind) => (message, channel) => inbox.emit(kind, channel, message);
    await subscriber.pSubscribe("news:*", listener("pattern"));
    for (const channel of names("news")) {
      await subscriber.subscribe(channel, listener("channel"));
      await subscriber.sSubscribe(channel, listener("sharded"));
      const heard = Promise.all(["channel", "pattern", "sharded"].map((kind) => once(inbox, kind)));
      await publisher.publish(channel, "to all");
      await publisher.sPublish(channel, "to a shard");
      assert.deepEqual(await heard, [[channel, "to all"], [channel, "to all"], [channel, "to a shard"]]);
    }
  });

  test(`${port}: a worker waits for jobs`, async (t) => {
    const [worker, producer] = [await nodeRedis(t, port), await nodeRedis(t, port)];
    for (const name of names(`${port}:queue`)) {
      const [waiting, active] = [`{${name}}:waiting`, `{${name}}:active`];
      const taken = worker.blMove(waiting, active, "RIGHT", "LEFT", 0);
      const [job] = await Promise.all([taken, producer.lPush(waiting, "job")]);
      assert.deepEqual([job, await producer.lRange(active, 0, -1)], ["job", ["job"]]);
    }
    assert.equal(await worker.bzPopMin("idle", 0.01), null);
  });
}

test("plain: a watched key that changes stops the transaction", async (t) => {
  const [client, rival] = [await nodeRedis(t, "plain"), await nodeRedis(t, "plain")];
  for (const key of names("watch")) {
    await client.watch(key);
    await rival.set(key, "rival");
    await assert.rejects(client.multi().set(key, "mine").exec(), WatchError);
    await client.watch(key);
    assert.deepEqual(await client.multi().get(key).exec(), ["rival"]);
  }
});
