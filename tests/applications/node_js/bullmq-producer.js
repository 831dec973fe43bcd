// Usage: node bullmq-producer.js COUNT
//
// Adds numbered jobs one by one, and writes the number of each job that was accepted to the file named by ACCEPTED.

import console from "node:console";
import { appendFileSync } from "node:fs";
import process from "node:process";

import { Queue } from "bullmq";

import { range } from "./support.js";

const queue = new Queue("numbers", { connection: { url: process.env.REDIS_URL } });
for (const number of range(Number(process.argv[2]))) {
  await queue
    .add("record", { number })
    .then(() => appendFileSync(process.env.ACCEPTED, `${number}\n`), console.error);
}
await queue.close();
