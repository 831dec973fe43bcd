// This BullMQ worker writes the number of each job to the journal.

import console from "node:console";
import { appendFile } from "node:fs/promises";
import process from "node:process";

import { Worker } from "bullmq";

const record = ({ data }) => appendFile(process.env.JOURNAL, `${data.number}\n`);
new Worker("numbers", record, { connection: { url: process.env.REDIS_URL } }).on("error", console.error);
