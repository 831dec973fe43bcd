// The slots in order around a ring: their primaries outside, their followers inside, and moves around the edge.

/** @import { Overview } from "./overview.d.ts" */
import { colour, note, show, svg, swatch } from "./dom.js";

const SLOTS = 16384;
const [BAD, WARN] = ["color: var(--bad)", "color: var(--warn)"];

/** @param {Overview} overview */
export function drawRing({ ring, nodes, unavailable_slots: unavailable, moving_slots: moving }) {
  const colours = new Map(nodes.map((node, index) => [node.name, colour(index)]));
  const picture = svg("svg", { viewBox: "-165 -165 330 330", role: "img", "aria-label": "The ring of slots" });
  for (const [index, [end, primary, isUp, followers, heir]] of ring.entries()) {
    const start = ring[index - 1]?.[0] ?? 0;
    const facts = [`led by ${primary}${isUp ? "" : ", which is down"}`, `followed by ${followers.join(", ") || "none"}`];
    const title = `Slots ${start} to ${end - 1}: ${[...facts, ...(heir ? [`moving to ${heir}`] : [])].join("; ")}`;
    const run = svg("g", {}, svg("title", {}, title), arc(start, end, 134, 30, (isUp && colours.get(primary)) || BAD));
    run.append(...followers.map((name, at) => arc(start, end, 110 - 9 * at, 8, `${colours.get(name)}; opacity: .6`)));
    if (heir) run.append(arc(start, end, 157, 7, WARN));
    picture.append(run);
  }
  const [slots, fact, kind] = unavailable
    ? [unavailable, "slots unavailable", "bad"]
    : moving
      ? [moving, "slots to move or copy", "warn"]
      : [SLOTS, "slots, all in place", ""];
  picture.append(
    svg("text", { class: `large ${kind}`, "text-anchor": "middle" }, slots.toLocaleString("en")),
    svg("text", { y: 20, "text-anchor": "middle" }, fact),
  );
  show("ring", picture, note("Primaries outside, followers inside.\u2003", swatch(WARN), "moving\u2003", swatch(BAD), "down"));
}

/** @type {(start: number, end: number, radius: number, width: number, style: string) => SVGElement} */
function arc(start, end, radius, width, style) {
  /** @param {number} slot */
  const point = (slot) =>
    [Math.sin, Math.cos].map((of, axis) => ((1 - 2 * axis) * radius * of((2 * Math.PI * slot) / SLOTS)).toFixed(2));
  // In halves, since one arc cannot be a whole circle.
  const halves = [(start + end) / 2, end].map((slot) => `A${radius},${radius} 0 0 1 ${point(slot)}`);
  return svg("path", { class: "arc", style, "stroke-width": width, d: `M${point(start)}${halves.join("")}` });
}
