// A figure above its line chart. Under the pointer, the figure is that moment's.

/** @import { Figures } from "./history.js" */
/** @import { Format } from "./dom.js" */
import { byId, colour, html, note, svg, swatch, time } from "./dom.js";

const [HEIGHT, TOP, BOTTOM] = [132, 15, 114];

/**
 * @typedef {object} Chart
 * @property {string} id
 * @property {string} title
 * @property {(keyof Figures)[]} series The last is the headline.
 * @property {Format} format
 * @property {string} [caption]
 * @property {number} [top] The top of the scale, unless the data goes higher.
 */

/** @type {(chart: Chart, points: Figures[]) => void} */
export function drawChart(chart, points) {
  const card = byId(chart.id);
  /** @param {number} share How far across the pointer is. */
  const draw = (share) => {
    card.dataset.pointer = String(share);
    card.replaceChildren(...content(chart, points, card.clientWidth - 32, Math.round(share * (points.length - 1))));
  };
  card.onpointermove = (event) =>
    draw(Math.min(1, Math.max(0, (event.clientX - card.getBoundingClientRect().left - 17) / (card.clientWidth - 32))));
  card.onpointerleave = () => draw(1);
  draw(Number(card.dataset.pointer ?? 1));
}

/** @type {(chart: Chart, points: Figures[], width: number, cursor: number) => Element[]} */
function content({ title, series, format, caption = "", top }, points, width, cursor) {
  const highest = Math.max(0, ...points.flatMap((point) => series.map((name) => point[name] || 0)));
  const scale = top ? Math.max(top, highest) : roundUp(highest);
  /** @param {number} at */
  const x = (at) => (width * at) / (points.length - 1);
  /** @param {number} value */
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * value) / scale;
  const [shown, isPast] = [points[cursor], cursor < points.length - 1];

  const plot = svg("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": title });
  plot.append(...[0, scale / 2, scale].map((value) => svg("path", { class: "grid", d: `M0,${y(value)}H${width}` })));
  for (const [index, name] of series.entries()) {
    for (const run of runs(points.map((point) => point[name]))) {
      const line = `M${run.map(([at, value]) => `${x(at).toFixed(1)},${y(value).toFixed(1)}`).join("L")}h0`;
      const area = `${line}V${BOTTOM}H${x(run[0][0])}z`;
      if (series.length === 1) plot.append(svg("path", { class: "area", style: colour(index), d: area }));
      plot.append(svg("path", { class: "line", style: colour(index), d: line }));
    }
  }
  plot.append(
    svg("text", { y: TOP - 4 }, format(scale)),
    svg("text", { y: HEIGHT - 3 }, time(points[0].unixS)),
    svg("text", { x: width, y: HEIGHT - 3, "text-anchor": "end" }, time(points[points.length - 1].unixS)),
    svg("path", { class: "cursor", d: isPast ? `M${x(cursor)},${TOP}V${BOTTOM}` : "" }),
  );
  const legend = series.slice(0, -1).flatMap((name, at) => [swatch(colour(at)), `${name} ${format(shown[name])}\u2003`]);
  return [
    html("h2", {}, isPast ? `${title} at ${time(shown.unixS)}` : title),
    html("p", { class: "figure" }, format(shown[series[series.length - 1]])),
    note(...legend, caption),
    plot,
  ];
}

/** The stretches of known values, each value with its place. @param {number[]} values */
function runs(values) {
  /** @type {[number, number][][]} */
  const found = [];
  for (const [at, value] of values.entries()) {
    if (Number.isNaN(value)) continue;
    if (at === 0 || Number.isNaN(values[at - 1])) found.push([]);
    found[found.length - 1].push([at, value]);
  }
  return found;
}

/** @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return power * ([1, 2, 4, 6, 8].find((factor) => factor * power >= value) ?? 10);
}
