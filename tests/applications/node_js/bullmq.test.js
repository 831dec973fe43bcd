import assert from "node:assert/strict";
import console from "node:console";
import { test } from "node:test";

import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

import { ascending, LEADER_URL, PRODUCER_URL, range, supervised, waitUntil, WORKER_URL } from "./support.js";

const producer = { connection: { url: PRODUCER_URL } };

function startWorker(t, name, processor, url = WORKER_URL) {
  return supervised(t, new Worker(name, processor, { connection: { url } }));
}

async function openQueue(t, name) {
  const queue = supervised(t, new Queue(name, producer));
  const events = supervised(t, new QueueEvents(name, { ...producer, lastEventId: "0" }));
  await events.waitUntilReady();
  return { queue, events };
}

test("two workers run each job once, and QueueEvents reports each result", async (t) => {
  const warn = t.mock.method(console, "warn");
  const { queue, events } = await openQueue(t, "squares");
  const [ran, reported] = [[], []];
  events.on("completed", ({ returnvalue }) => reported.push(returnvalue));
  const square = async ({ data }) => {
    ran.push(data.number);
    return data.number ** 2;
  };
  for (const url of [WORKER_URL, LEADER_URL]) startWorker(t, "squares", square, url);

  for (const number of range(250)) await queue.add("square", { number });
  await queue.addBulk(range(250).map((number) => ({ name: "square", data: { number: 250 + number } })));
  await waitUntil("every result is reported", () => reported.length >= 500);

  assert.deepEqual(ascending(ran), range(500));
  assert.deepEqual(
    ascending(reported),
    range(500).map((number) => number ** 2),
  );
  assert.deepEqual(await queue.getJobCounts("completed", "active", "failed"), { completed: 500, active: 0, failed: 0 });
  // BullMQ warns if the server is too old, or may evict its keys.
  assert.deepEqual(warn.mock.calls, []);
});

test("jobs run by priority, and a delayed job waits for its time", async (t) => {
  const { queue, events } = await openQueue(t, "ordered");
  for (const priority of [3, 1, 2]) await queue.add(`priority ${priority}`, {}, { priority });
  const ran = [];
  startWorker(t, "ordered", async ({ name }) => ran.push(name));
  await waitUntil("the jobs have run", () => ran.length === 3);
  assert.deepEqual(ran, ["priority 1", "priority 2", "priority 3"]);

  const delayed = await queue.add("delayed", {}, { delay: 500 });
  await delayed.waitUntilFinished(events);
  assert.ok((await queue.getJob(delayed.id)).processedOn >= delayed.timestamp + 500);
});

test("a job is retried until it succeeds or has no attempts left", async (t) => {
  const { queue, events } = await openQueue(t, "flaky");
  startWorker(t, "flaky", async ({ attemptsMade }) => {
    if (attemptsMade < 2) throw new Error(`attempt ${attemptsMade + 1} fails`);
    return "done";
  });
  const backoff = { type: "exponential", delay: 50 };
  const succeeding = await queue.add("flaky", {}, { attempts: 3, backoff });
  assert.equal(await succeeding.waitUntilFinished(events), "done");
  const failing = await queue.add("flaky", {}, { attempts: 2, backoff });
  await assert.rejects(failing.waitUntilFinished(events), /attempt 2 fails/);
  assert.equal(await queue.getFailedCount(), 1);
});

test("the parent of a flow gets the results of its children in another queue", async (t) => {
  const { events } = await openQueue(t, "totals");
  startWorker(t, "parts", async ({ data }) => data.number, LEADER_URL);
  startWorker(t, "totals", async (job) => ascending(Object.values(await job.getChildrenValues())));
  const children = range(20).map((number) => ({ name: "part", queueName: "parts", data: { number } }));
  const flow = await supervised(t, new FlowProducer(producer)).add({ name: "total", queueName: "totals", children });
  assert.deepEqual(await flow.job.waitUntilFinished(events), range(20));
});

test("a scheduler repeats a job, and a queue can be obliterated", async (t) => {
  const { queue } = await openQueue(t, "ticks");
  const worker = startWorker(t, "ticks", async () => {});
  await queue.upsertJobScheduler("tick", { every: 100, limit: 3 });
  await waitUntil("the job has run three times", async () => (await queue.getCompletedCount()) === 3);
  await worker.close();
  await queue.obliterate();
  assert.deepEqual(await queue.getJobs(), []);
});

test("a queue lists its workers on other nodes", async (t) => {
  const { queue } = await openQueue(t, "listed");
  for (const url of [WORKER_URL, LEADER_URL]) await startWorker(t, "listed", async () => {}, url).waitUntilReady();
  assert.equal(await queue.getWorkersCount(), 2);
});
