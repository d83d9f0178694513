// Small helpers. Text reaches the page only as text nodes, never as markup.

export const $ = (selector) => document.querySelector(selector);

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (name, attributes = {}, ...children) => build(document.createElement(name), attributes, children);

export const svg = (name, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

// Leaves unchanged text alone, so that a selection survives and a screen reader stays quiet.
export function show(node, text, className) {
  if (node.textContent !== text) node.textContent = text;
  if (className !== undefined && node.className !== className) node.className = className;
}

export function onChoice(group, choose) {
  for (const button of group.children) {
    button.addEventListener("click", () => {
      for (const other of group.children) other.setAttribute("aria-pressed", other === button);
      choose(button.value);
    });
  }
}

const formats = [0, 1, 2, 3, 4, 5].map(
  (digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }),
);

export function number(value, decimals = 0) {
  if (value == null) return "–";
  return formats[decimals].format(value).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
}

export const power = (value) => number(value, Math.abs(value) >= 1000 ? 0 : 1);

// A voltage beyond a bound is rounded away from it, so that 1.05002 never reads as 1.0500.
export function perUnit(value, status) {
  if (value == null) return "–";
  const shown = Number(value.toFixed(4));
  if (value > shown && [status.v_max_pu, status.v_peak_pu].includes(shown)) return number(shown + 0.0001, 4);
  return number(value < shown && shown === status.v_min_pu ? shown - 0.0001 : shown, 4);
}

export const range = (low, high, status) => [...new Set([low, high].map((each) => perUnit(each, status)))].join(" – ");

// A loss of which a part is unknown is never shown as if that part were zero.
export function loss(known, isPartlyUnknown, unit = "") {
  if (known == null || (isPartlyUnknown && known < 0.05)) return "Unknown";
  return `${isPartlyUnknown ? "≥ " : ""}${power(known)}${unit}`;
}

export const capital = (text) => text[0].toUpperCase() + text.slice(1);

const drawn = new WeakMap();

// Builds a node's children again only when what they show has changed.
export function fill(node, items, build) {
  const content = JSON.stringify(items) + new Date().toDateString();
  if (drawn.get(node) === content) return;
  drawn.set(node, content);
  node.replaceChildren(...items.map(build));
}

export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 10) return `${number(seconds, 1)} s`;
  if (seconds < 120) return `${number(seconds)} s`;
  return seconds < 7200 ? `${number(seconds / 60)} min` : `${number(seconds / 3600, 1)} h`;
}

export const clock = (timeS) => new Date(timeS * 1000).toTimeString().slice(0, 8);

export function moment(timeS) {
  const date = new Date(timeS * 1000);
  if (date.toDateString() === new Date().toDateString()) return clock(timeS);
  return `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${clock(timeS)}`;
}
