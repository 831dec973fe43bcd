// Usage: node bullmq-benchmark.js JOBS CONCURRENCY
//
// Adds empty jobs, and then runs them, with that many at a time. It prints the jobs a second of each half, as JSON.

import console from "node:console";
import { performance } from "node:perf_hooks";
import process from "node:process";

import { Queue, Worker } from "bullmq";

import { range } from "./support.js";

const [jobs, concurrency] = process.argv.slice(2).map(Number);
const connection = { url: process.env.REDIS_URL };

async function jobsPerSecond(work) {
  const startMs = performance.now();
  await work();
  return (1000 * jobs) / (performance.now() - startMs);
}

const queue = new Queue("benchmark", { connection });
await queue.waitUntilReady();
let sent = 0;
async function addJobs() {
  while (sent < jobs) await queue.add("empty", { number: sent++ });
}
const added = await jobsPerSecond(() => Promise.all(range(concurrency).map(addJobs)));

const worker = new Worker("benchmark", async () => {}, { connection, concurrency, autorun: false });
await worker.waitUntilReady();
const processed = await jobsPerSecond(
  () =>
    new Promise((resolve, reject) => {
      let completed = 0;
      worker.on("completed", () => ++completed === jobs && resolve());
      worker.on("error", reject);
      worker.run().catch(reject);
    }),
);

await Promise.all([worker.close(), queue.close()]);
console.log(JSON.stringify({ added, processed }));
