// These are the URLs of one database on three nodes, and the helpers that the tests share.

import process from "node:process";
import { setTimeout } from "node:timers/promises";

export const { REDIS_URL: PRODUCER_URL, WORKER_URL, LEADER_URL } = process.env;

const PATIENCE_MS = 60_000;

export function range(count) {
  return Array.from({ length: count }, (_, number) => number);
}

export function ascending(numbers) {
  return numbers.toSorted((left, right) => left - right);
}

export async function waitUntil(what, condition) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`gave up waiting until ${what}`);
    await setTimeout(20);
  }
}

// The queue or worker is closed after the test, which fails if it has reported an error by then.
export function supervised(t, part) {
  const errors = [];
  part.on("error", (error) => errors.push(error));
  t.after(async () => {
    const reported = [...errors];
    await part.close();
    if (reported.length > 0) throw reported[0];
  });
  return part;
}
