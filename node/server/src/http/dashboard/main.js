// Asks the node for an overview each second, and draws it. While the node is silent, the last one stays, dimmed.

/** @import { Overview } from "./overview.d.ts" */
import { drawChart } from "./chart.js";
import { byId, bytes, count, html, microseconds, percent, sum, time } from "./dom.js";
import { History } from "./history.js";
import { drawEvents, drawEviction, drawHotKeys, drawNodes, portraits, verdict } from "./panels.js";
import { drawRing } from "./ring.js";

const [INTERVAL_MS, TIMEOUT_MS] = [1000, 4000];
const WINDOWS = new Map([
  ["1m", new History(60, 1)],
  ["5m", new History(300, 1)],
  ["15m", new History(900, 15)],
  ["1h", new History(3600, 15)],
  ["6h", new History(21_600, 300)],
  ["24h", new History(86_400, 300)],
]);

/** @type {Overview | undefined} */
let latest;

const chosen = () => WINDOWS.get(location.hash.slice(1)) ?? /** @type {History} */ (WINDOWS.get("5m"));

async function refresh() {
  const history = chosen();
  try {
    const url = new URL(`api/overview?step_s=${history.stepS}&since_s=${history.sinceS}`, location.origin + location.pathname);
    const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (!response.ok) return announce("bad", `This node says: ${await response.text()}`, true);
    latest = /** @type {Overview} */ (await response.json());
  } catch {
    const since = latest ? ` since ${time(latest.unix_ms / 1000)}` : "";
    return announce("bad", `No answer from ${latest?.answered_by ?? "this node"}${since}. Any other node has this page too.`, true);
  }
  latest.nodes.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  history.add(latest);
  announce(...verdict(latest), false);
  if (history === chosen()) draw(latest, history);
}

/** @type {(kind: string, text: string, isStale: boolean) => void} */
function announce(kind, text, isStale) {
  if (byId("health").textContent !== text) byId("health").textContent = text;
  byId("health").className = kind;
  document.querySelector("main")?.classList.toggle("stale", isStale);
  document.title = kind === "good" ? "ringcache" : `${text} – ringcache`;
}

/** @param {Overview} overview @param {History} history */
function draw(overview, history) {
  const [points, memory] = [history.points(), sum(portraits(overview.nodes), (it) => it.stats.max_memory_bytes)];
  drawChart({ id: "throughput", title: "Throughput", series: ["commands"], format: count, caption: "commands a second" }, points);
  drawChart({ id: "hit-ratio", title: "Hit ratio", series: ["hitRatio"], format: percent, caption: "of reads", top: 1 }, points);
  drawChart({ id: "latency", title: "Latency, p99", series: ["p50", "p95", "p99"], format: microseconds }, points);
  drawChart({ id: "memory", title: "Memory", series: ["usedBytes"], format: bytes, caption: `of ${bytes(memory)}`, top: memory }, points);
  drawChart({ id: "evictions", title: "Evictions", series: ["evictions"], format: count, caption: "keys a second" }, points);
  const unknown = overview.nodes.filter((node) => !history.knows(node.name) && !node.portrait).map((node) => node.name);
  byId("gaps").hidden = unknown.length === 0;
  byId("gaps").textContent = `The charts lack the past of ${unknown.join(", ")}: each node keeps its own, in memory.`;
  drawNodes(overview, history);
  [drawRing, drawEvents, drawHotKeys, drawEviction].forEach((drawPanel) => drawPanel(overview));
}

function drawWindows() {
  const buttons = [...WINDOWS].map(([label, history]) => {
    const button = html("button", { type: "button", "aria-pressed": String(history === chosen()) }, label);
    button.onclick = () => (location.hash = label);
    return button;
  });
  byId("windows").replaceChildren(...buttons);
}

const root = document.documentElement.dataset;
root.theme = localStorage.getItem("theme") ?? "";
byId("theme").onclick = () => {
  const isDark = root.theme ? root.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem("theme", (root.theme = isDark ? "light" : "dark"));
};
window.onhashchange = () => {
  drawWindows();
  refresh();
};
drawWindows();
for (;;) {
  await Promise.all([document.hidden && latest ? null : refresh(), new Promise((wake) => setTimeout(wake, INTERVAL_MS))]);
}
