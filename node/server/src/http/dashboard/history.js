// Each node's samples, kept here too, so that the charts do not lose a node's past when it goes down.

/** @import { Overview, Sample } from "./overview.d.ts" */
import { sum } from "./dom.js";

/** @typedef {ReturnType<typeof figures>} Figures */

export class History {
  /** @type {Map<string, Map<number, Sample>>} */
  #samples = new Map();
  /** @type {number[]} */
  #boundsUs = [];
  /** Where the next request should begin. */
  sinceS = 0;
  /** The step before the present one, by which time every node has its sample. */
  endS = 0;

  /** @param {number} windowS @param {number} stepS */
  constructor(windowS, stepS) {
    this.windowS = windowS;
    this.stepS = stepS;
  }

  /** @param {Overview} overview */
  add(overview) {
    const settledS = Math.floor(overview.unix_ms / 1000 - 1.2);
    this.endS = settledS - (settledS % this.stepS);
    this.#boundsUs = overview.latency_bounds_us;
    for (const { name, portrait } of overview.nodes) {
      const samples = this.#samples.get(name) ?? new Map();
      portrait?.samples.forEach((sample) => samples.set(sample.unix_s, sample));
      this.#samples.set(name, samples);
    }
    for (const samples of this.#samples.values()) {
      for (const unixS of samples.keys()) if (unixS < this.endS - this.windowS) samples.delete(unixS);
    }
    // A node that is up and did not answer is asked again for what it would have said.
    if (overview.nodes.every((node) => node.portrait || node.state === "down")) this.sinceS = this.endS;
  }

  /** @param {string} name */
  knows(name) {
    return Boolean(this.#samples.get(name)?.size);
  }

  /** @param {string} name */
  latestOf(name) {
    return figures(this.endS, [this.#samples.get(name)?.get(this.endS) ?? []].flat(), this.#boundsUs);
  }

  /** The whole cluster, at each step of the window. */
  points() {
    return Array.from({ length: this.windowS / this.stepS + 1 }, (_, step) => {
      const unixS = this.endS - this.windowS + step * this.stepS;
      return figures(unixS, [...this.#samples.values()].flatMap((it) => it.get(unixS) ?? []), this.#boundsUs);
    });
  }
}

/** What is unknown is NaN. @param {number} unixS @param {Sample[]} samples @param {number[]} boundsUs */
function figures(unixS, samples, boundsUs) {
  /** @param {(sample: Sample) => number} figure */
  const total = (figure) => (samples.length ? sum(samples, figure) : NaN);
  /** @param {(sample: Sample) => number} figure */
  const rate = (figure) => total((sample) => (1000 * figure(sample)) / Math.max(sample.elapsed_ms, 500));
  const counts = [...boundsUs, Infinity].map((_, bucket) => total((sample) => sample.latency.counts[bucket] ?? 0));
  const [p50, p95, p99] = [0.5, 0.95, 0.99].map((share) => quantile(share, counts, boundsUs));
  return {
    unixS,
    commands: rate((sample) => sample.commands),
    hitRatio: total((sample) => sample.hits) / total((sample) => sample.hits + sample.misses),
    evictions: rate((sample) => sample.evicted),
    usedBytes: total((sample) => sample.used_bytes),
    p50,
    p95,
    p99,
  };
}

/** @param {number} share @param {number[]} counts @param {number[]} bounds */
function quantile(share, counts, bounds) {
  let rank = share * sum(counts, Number);
  for (const [bucket, count] of counts.entries()) {
    const lower = bounds[bucket - 1] ?? 0;
    if (count > 0 && rank <= count) return lower + (((bounds[bucket] ?? lower) - lower) * rank) / count;
    rank -= count;
  }
  return NaN;
}
