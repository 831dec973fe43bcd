import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";

import KeyvRedis, { createCluster } from "@keyv/redis";
import Keyv from "keyv";

import { CLUSTER_URL, names, PLAIN_URL } from "./connections.js";

function open(t, port, namespace) {
  const connection = port === "plain" ? PLAIN_URL : createCluster({ rootNodes: [{ url: CLUSTER_URL }] });
  // By default it turns errors into misses.
  const keyv = new Keyv(new KeyvRedis(connection, { throwOnErrors: true }), { namespace: `${port}-${namespace}` });
  t.after(() => keyv.disconnect());
  return keyv;
}

for (const port of ["plain", "cluster"]) {
  test(`${port}: a value with a TTL`, async (t) => {
    const keyv = open(t, port, "single");
    assert.equal(await keyv.set("user", { name: "Ada" }, 1_000_000), true);
    assert.deepEqual(await keyv.get("user"), { name: "Ada" });
    await keyv.set("user", "brief", 20);
    // The store is asked, since Keyv itself hides a value whose time is up.
    while (await keyv.store.has("user")) await setTimeout(10);
    assert.equal(await keyv.delete("user"), false);
  });

  test(`${port}: many keys of many slots`, async (t) => {
    const [keyv, neighbour] = [open(t, port, "many"), open(t, port, "neighbour")];
    const keys = names("key");
    await neighbour.set(keys[0], "kept");
    await keyv.setMany(keys.map((key) => ({ key, value: key, ttl: 1_000_000 })));
    assert.deepEqual(await keyv.getMany([...keys, "missing"]), [...keys, undefined]);
    await keyv.deleteMany(keys.slice(6));
    assert.deepEqual(await keyv.hasMany(keys), keys.map((_, index) => index < 6));
    const left = await Array.fromAsync(keyv.iterator());
    assert.deepEqual(left.sort(), keys.slice(0, 6).map((key) => [key, key]));
    await keyv.clear();
    assert.deepEqual(await keyv.hasMany(keys), keys.map(() => false));
    assert.equal(await neighbour.get(keys[0]), "kept");
  });
}
