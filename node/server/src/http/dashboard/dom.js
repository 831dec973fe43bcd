// Elements and numbers. Text only ever becomes a text node, so a key or a name cannot act as markup.

/** @typedef {Node | string} Child */
/** @typedef {Record<string, string | number>} Attributes */

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => HTMLElement} */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {<T extends HTMLElement | SVGElement>(element: T, attributes: Attributes, children: Child[]) => T} */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    // The page's content security policy forbids the attribute.
    if (name === "style") element.style.cssText = String(value);
    else element.setAttribute(name, String(value));
  }
  element.append(...children);
  return element;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** Leaves what has not changed alone, so that text in it stays selected.
 * @type {(id: string, ...children: Child[]) => void} */
export function show(id, ...children) {
  const next = html("div", {}, ...children);
  if (byId(id).innerHTML !== next.innerHTML) byId(id).replaceChildren(...next.childNodes);
}

/** Columns of text, followed by columns of numbers.
 * @type {(texts: string[], numbers: string[], rows: (Child | Child[])[][]) => HTMLElement} */
export function table(texts, numbers, rows) {
  /** @type {(tag: string, cells: (Child | Child[])[]) => HTMLElement} */
  const row = (tag, cells) =>
    html("tr", {}, ...cells.map((cell, at) => html(tag, at < texts.length ? {} : { class: "number" }, ...[cell].flat())));
  return html("table", {}, row("th", [...texts, ...numbers]), ...rows.map((cells) => row("td", cells)));
}

/** @type {(kind: string, text: string) => HTMLElement} */
export const span = (kind, text) => html("span", { class: kind }, text);
/** @param {Child[]} children */
export const note = (...children) => html("p", { class: "note" }, ...children);
/** @param {number} index */
export const colour = (index) => `color: var(--series-${index % 8})`;
/** @param {string} style */
export const swatch = (style) => html("span", { class: "swatch", style });
/** @param {number} share */
export const bar = (share) =>
  html("span", { class: "bar" }, html("span", { style: `width: ${Math.round(100 * Math.min(share || 0, 1))}%` }));

/** @typedef {(value: number) => string} Format */

/** Three digits, in the largest unit that fits.
 * @type {(base: number, units: string[]) => Format} */
const scaled = (base, units) => (value) => {
  if (!Number.isFinite(value)) return "–";
  const power = Math.max(0, units.findLastIndex((_, at) => value >= base ** at));
  return `${Number((value / base ** power).toPrecision(3))}${units[power]}`;
};
export const count = scaled(1000, ["", "K", "M", "G"]);
export const bytes = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
export const microseconds = scaled(1000, [" µs", " ms", " s"]);
/** @type {Format} */
export const percent = (ratio) => (Number.isFinite(ratio) ? `${Number((100 * ratio).toFixed(1))}%` : "–");
/** @type {Format} */
export const time = (unixS) => new Date(1000 * unixS).toLocaleTimeString([], { hourCycle: "h23" });
/** @type {<T>(items: T[], figure: (item: T) => number) => number} */
export const sum = (items, figure) => items.reduce((total, item) => total + figure(item), 0);
