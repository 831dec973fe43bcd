import assert from "node:assert/strict";
import { test } from "node:test";

import Queue from "bull";

import { ascending, LEADER_URL, PRODUCER_URL, range, supervised, waitUntil, WORKER_URL } from "./support.js";

test("two workers run each job once, and the producer gets each result", async (t) => {
  const ran = [];
  for (const url of [WORKER_URL, LEADER_URL]) {
    supervised(t, new Queue("doubles", url)).process(async ({ data }) => {
      ran.push(data.number);
      return 2 * data.number;
    });
  }
  const queue = supervised(t, new Queue("doubles", PRODUCER_URL));
  for (const number of range(300)) {
    const job = await queue.add({ number });
    if (number % 30 === 0) assert.equal(await job.finished(), 2 * number);
  }
  await waitUntil("every job is completed", async () => (await queue.getCompletedCount()) === 300);
  assert.deepEqual(ascending(ran), range(300));
});

test("a delayed job waits for its time, and is retried when it fails", async (t) => {
  supervised(t, new Queue("flaky", WORKER_URL)).process(async ({ attemptsMade, timestamp }) => {
    if (attemptsMade < 2) throw new Error("this attempt fails");
    return { attemptsMade, waitedMs: Date.now() - timestamp };
  });
  const job = await supervised(t, new Queue("flaky", PRODUCER_URL)).add({}, { delay: 500, attempts: 3, backoff: 50 });
  const { attemptsMade, waitedMs } = await job.finished();
  assert.equal(attemptsMade, 2);
  assert.ok(waitedMs >= 500);
});
