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

export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 10) return `${number(seconds, 1)} s`;
  if (seconds < 120) return `${number(seconds)} s`;
  return seconds < 7200 ? `${number(seconds / 60)} min` : `${number(seconds / 3600)} h`;
}

export const clock = (timeS) => new Date(timeS * 1000).toTimeString().slice(0, 8);

export function moment(timeS) {
  const date = new Date(timeS * 1000);
  if (date.toDateString() === new Date().toDateString()) return clock(timeS);
  return `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${clock(timeS)}`;
}
