// The verdict, and the panels that are tables.

/** @import { Member, Overview, Portrait } from "./overview.d.ts" */
/** @import { History } from "./history.js" */
import { bar, bytes, colour, count, microseconds, note, percent, show, span, sum, svg, swatch, table, time } from "./dom.js";

const BAD_EVENTS = /down|lost|failover/;
const WARNING_EVENTS = /hit-ratio|latency|lag|restored|recovered/;

/** @param {Member[]} nodes @returns {Portrait[]} */
export const portraits = (nodes) => nodes.flatMap((node) => node.portrait ?? []);

/** How grave things are, and what is the matter. @param {Overview} overview @returns {[string, string]} */
export function verdict({ nodes, has_leader, unavailable_slots, underreplicated_slots, moving_slots }) {
  /** @type {(isAffected: (node: Member) => unknown, fact: string) => string} */
  const some = (isAffected, fact) => {
    const names = nodes.filter(isAffected).map((node) => node.name);
    return names.length ? `${names.length > 2 ? `${names.length} nodes` : names.join(" and ")} ${fact}` : "";
  };
  /** @type {(slots: number, fact: string) => string} */
  const slots = (slots, fact) => (slots ? `${slots.toLocaleString("en")} slots ${fact}` : "");
  const grave = [has_leader ? "" : "No Raft leader in reach", slots(unavailable_slots, "unavailable")].filter(Boolean);
  const lesser = [
    some((node) => node.state === "down" && !node.has_left, "down"),
    some((node) => node.state !== "down" && !node.portrait, "not answering"),
    some((node) => node.portrait?.stats.disk_failure, "failing to write to disk"),
    slots(underreplicated_slots, "short of a copy") || slots(moving_slots, "moving"),
  ].filter(Boolean);
  const up = portraits(nodes).length;
  if (grave.length + lesser.length === 0) return ["good", `Healthy · ${up} ${up === 1 ? "node" : "nodes"}`];
  return [grave.length ? "bad" : "warn", [...grave, ...lesser].join(" · ")];
}

/** @param {Overview} overview @param {History} history */
export function drawNodes({ nodes }, history) {
  const rows = nodes.map((node, index) => {
    const [stats, latest] = [node.portrait?.stats, history.latestOf(node.name)];
    const state = node.has_left ? "stopped" : stats || node.state === "down" ? node.state : "silent";
    const name = span("", node.name);
    name.title = node.address;
    return [
      [swatch(colour(index)), name, span("faint", node.zone && ` ${node.zone}`)],
      span({ up: "good", down: "bad", stopped: "faint" }[state] ?? "warn", state),
      node.is_leader ? "leader" : node.is_voter ? "voter" : "learner",
      node.slots.map((slots) => slots.toLocaleString("en")).join(" + "),
      count(stats ? sum(stats.databases, (database) => database.keys) : NaN),
      count(latest.commands),
      percent(latest.hitRatio),
      microseconds(latest.p99),
      stats ? [bytes(stats.used_memory_bytes), bar(stats.used_memory_bytes / stats.max_memory_bytes)] : "–",
    ];
  });
  show("nodes", table(["Node", "State", "Raft"], ["Leads + follows", "Keys", "Commands/s", "Hits", "p99", "Memory"], rows));
}

/** @param {Overview} overview */
export function drawEvents({ events, unix_ms: nowMs }) {
  const rows = events.map(({ unix_ms: unixMs, kind, message }) => [
    span("faint", `${nowMs - unixMs > 43_200_000 ? new Date(unixMs).toLocaleDateString() : ""} ${time(unixMs / 1000)}`),
    span(BAD_EVENTS.test(kind) ? "bad" : WARNING_EVENTS.test(kind) ? "warn" : "faint", kind),
    message,
  ]);
  show("events", table(["Time", "Kind", "What happened"], [], rows));
}

/** @param {Overview} overview */
export function drawHotKeys({ nodes }) {
  const keys = nodes.flatMap(({ name, portrait }) => (portrait?.hot_keys ?? []).map((hot) => ({ name, hot })));
  keys.sort((a, b) => b.hot[2] - a.hot[2]);
  const rows = keys.slice(0, 6).map(({ name, hot: [key, database, uses] }) => [
    [span("key", key), span("faint", database ? ` in database ${database}` : "")],
    name,
    [count(uses), bar(uses / keys[0].hot[2])],
  ]);
  show("hot-keys", rows.length ? table(["Key", "Node"], ["Uses/s"], rows) : note("No key stands out from the rest."));
}

/** The standings, and the curve. @param {Overview} overview */
export function drawEviction({ nodes, eviction }) {
  const all = portraits(nodes);
  const [reads, shadows] = [sum(all, (it) => it.reads), all.flatMap((it) => it.shadows)];
  if (reads < 1) {
    const why = eviction === "auto" ? "There have been no reads to judge by." : `Eviction is ${eviction}. Only auto makes estimates.`;
    return ["policies", "curve"].forEach((id) => show(id, note(why)));
  }
  /** @param {(shadow: Portrait["shadows"][0]) => boolean} isWanted */
  const hitRatio = (isWanted) => 1 - sum(shadows.filter(isWanted), (shadow) => shadow[2]) / reads;
  const active = all.flatMap((it) => it.policies);
  const names = [...new Set(shadows.filter(([, scale]) => scale === 1).map(([policy]) => policy))];
  const standings = names.map((name) => ({ name, ratio: hitRatio(([policy, scale]) => policy === name && scale === 1) }));
  const rows = standings
    .sort((a, b) => b.ratio - a.ratio)
    .map(({ name, ratio }) => {
      const shards = active.filter((policy) => policy === name).length;
      return [name, shards ? span("good", `${shards} of ${active.length} shards`) : "", [percent(ratio), bar(ratio)]];
    });
  show("policies", note("Estimated from a sample of live traffic."), table(["Policy", "In charge of"], ["Hit ratio"], rows));

  const [real, memory] = [1 - sum(all, (it) => it.misses) / reads, sum(all, (it) => it.stats.max_memory_bytes)];
  const scales = [...new Set(shadows.map(([, scale]) => scale))].sort((a, b) => a - b);
  // A small sample can put an estimate on the wrong side of what was measured.
  const ratios = scales.map((scale) =>
    scale === 1 ? real : (scale < 1 ? Math.min : Math.max)(real, hitRatio((shadow) => shadow[1] === scale)),
  );
  show("curve", note("What less or more memory would give."), curve(scales, ratios, memory));
}

/** @type {(scales: number[], ratios: number[], memory: number) => SVGElement} */
function curve(scales, ratios, memory) {
  const floor = Math.max(0, Math.min(...ratios) - 0.1);
  const points = ratios.map((ratio, at) => [40 + (340 * at) / (scales.length - 1), 150 - (125 * (ratio - floor)) / (1 - floor)]);
  const marks = points.flatMap(([x, y], at) => [
    svg("circle", { cx: x, cy: y, r: scales[at] === 1 ? 6 : 3.5 }),
    svg("text", { x, y: y - 12, "text-anchor": "middle" }, percent(ratios[at])),
    svg("text", { x, y: 168, "text-anchor": "middle" }, scales[at] === 1 ? "now" : `${scales[at]}×`),
    svg("text", { x, y: 183, "text-anchor": "middle" }, bytes(memory * scales[at])),
  ]);
  const [line, area] = [`M${points.join("L")}`, `M${points.join("L")}V150H40z`];
  const paths = [svg("path", { class: "area", d: area }), svg("path", { class: "line", d: line })];
  return svg("svg", { viewBox: "0 0 420 188", style: colour(1), role: "img", "aria-label": "Hit ratio by memory" }, ...paths, ...marks);
}
