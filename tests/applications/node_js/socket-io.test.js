// Three socket.io servers share their rooms through the streams adapter. Each uses another node.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";

import { createAdapter } from "@socket.io/redis-streams-adapter";
import { Redis } from "ioredis";
import { Server } from "socket.io";
import { io } from "socket.io-client";

import { LEADER_URL, PRODUCER_URL, range, waitUntil, WORKER_URL } from "./support.js";

// Each server has one browser, which is in the room and keeps the lines that it gets.
async function startServer(t, url) {
  const redis = new Redis(url);
  const http = createServer().listen(0, "127.0.0.1");
  await once(http, "listening");
  const server = new Server(http, { adapter: createAdapter(redis), connectionStateRecovery: {} });
  server.on("connection", (socket) => socket.join("room"));
  const browser = io(`http://127.0.0.1:${http.address().port}`, { reconnection: false });
  t.after(async () => {
    browser.close();
    await server.close();
    await redis.quit();
  });
  const lines = [];
  browser.on("line", (line) => lines.push(line));
  browser.on("question", (answer) => answer(browser.id));
  await once(browser, "connect");
  return { server, redis, browser, lines };
}

test("rooms span servers, and a browser that reconnects gets what it missed", async (t) => {
  const sites = [];
  for (const url of [PRODUCER_URL, WORKER_URL, LEADER_URL]) sites.push(await startServer(t, url));
  const [sender, roamer] = sites;
  const room = sender.server.to("room");
  await waitUntil("the servers know each other", async () => (await room.fetchSockets()).length === 3);

  for (const number of range(200)) room.emit("line", number);
  await waitUntil("every browser has every line", () => sites.every(({ lines }) => lines.length >= 200));
  for (const { lines } of sites) assert.deepEqual(lines, range(200));

  const answers = await room.timeout(10_000).emitWithAck("question");
  assert.deepEqual(answers.toSorted(), sites.map(({ browser }) => browser.id).toSorted());

  roamer.browser.io.engine.close();
  await waitUntil("the session is stored", async () => (await sender.redis.keys("sio:session:*")).length === 1);
  room.emit("line", 200);
  await waitUntil("the line is in the stream", () => sites[2].lines.length === 201);
  await once(roamer.browser.connect(), "connect");
  assert.ok(roamer.browser.recovered);
  await waitUntil("the missed line arrives", () => roamer.lines.length >= 201);
  assert.deepEqual(roamer.lines, range(201));
});
