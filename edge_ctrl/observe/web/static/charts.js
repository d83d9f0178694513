// Shapes are drawn in a square that is stretched to the chart. Text is placed by percentage.

import { clock, html, number, power, svg } from "./dom.js";

const SIZE = 1000;
const TICK_STEPS_S = [5, 10, 20, 30, 60, 120, 180, 300, 600, 1200, 1800, 3600, 7200, 14400];
const percent = (position) => `${(100 * position) / SIZE}%`;

function valueScale(...series) {
  const known = series.flat().filter((value) => value != null);
  const [least, most] = [Math.min(...known), Math.max(...known)];
  const margin = 0.08 * (most - least) || 1;
  const [low, high] = [least ? least - margin : 0, most + margin];
  const y = (value) => (SIZE * (high - value)) / (high - low);
  const decade = 10 ** Math.floor(Math.log10((high - low) / 7));
  const step = [1, 2, 5, 10].map((factor) => factor * decade).find((size) => size >= (high - low) / 7);
  const decimals = Math.min(5, Math.max(0, -Math.floor(Math.log10(step))));
  const ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) ticks.push([y(n * step), number(n * step, decimals)]);
  return { y, ticks };
}

function timeScale(recent, nowS) {
  // If the service has run for less than the chosen span, the chart shows only the time since its start.
  const spanS = Math.min(recent.span_s, Math.max(recent.age_s[0] ?? 0, 20));
  const x = (ageS) => SIZE * (1 - ageS / spanS);
  const stepS = TICK_STEPS_S.find((step) => step >= spanS / 6.5);
  const localS = nowS - 60 * new Date(nowS * 1000).getTimezoneOffset();
  const ticks = [];
  for (let ageS = localS % stepS; ageS <= spanS; ageS += stepS) {
    ticks.push([x(ageS), clock(Math.round(nowS - ageS)).slice(0, stepS < 60 ? 8 : 5)]);
  }
  // Narrow charts hide every second label. This makes sure that the same labels stay hidden as time moves on.
  if (Math.floor(localS / stepS) % 2) ticks.unshift([SIZE, ""]);
  return { xs: recent.age_s.map(x), ticks: ticks.map(([at, text]) => [at, at > 0.98 * SIZE ? "" : text]) };
}

function runs(values) {
  const found = [[]];
  values.forEach((value, index) => (value == null ? found.push([]) : found.at(-1).push(index)));
  return found.filter((run) => run.length);
}

function pen(time, scale) {
  const points = (values, run) => run.map((at) => `${time.xs[at].toFixed(1)} ${scale.y(values[at] ?? 0).toFixed(1)}`);
  const path = (parts, style) => svg("path", { d: parts.join(""), class: style });
  const outline = (upper, lower, run) => [...points(upper, run), ...points(lower, run).reverse()];
  return {
    line: (values, style) => path(runs(values).map((run) => `M${points(values, run).join(" ")}h0`), `line ${style}`),
    area: (upper, lower, style) => path(runs(upper).map((run) => `M${outline(upper, lower, run).join(" ")}Z`), style),
  };
}

class Chart {
  constructor(holder) {
    this.drawing = svg("g");
    this.cursor = svg("line", { y2: "100%", class: "cursor", visibility: "hidden" });
    this.readout = html("div", { hidden: "" });
    this.frame = svg("svg", {}, this.drawing, this.cursor);
    holder.append(this.frame, this.readout);
    holder.addEventListener("pointermove", (event) => this.point(event.clientX));
    holder.addEventListener("pointerleave", () => this.point(undefined));
  }

  draw(time, scale, shapes, describe) {
    const grid = svg("path", { d: scale.ticks.map(([y]) => `M0 ${y}H${SIZE}`).join(""), class: "grid" });
    const yLabel = ([y, text]) => svg("text", { x: -8, y: percent(y), class: "y-label" }, text);
    const xLabel = ([x, text]) => svg("text", { x: percent(x), y: "100%", dy: 18, class: "x-label" }, text);
    this.drawing.replaceChildren(
      svg("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none" }, grid, ...shapes),
      svg("g", {}, ...scale.ticks.map(yLabel)),
      svg("g", {}, ...time.ticks.map(xLabel)),
    );
    Object.assign(this, { xs: time.xs, describe });
    this.point(this.pointerX);
  }

  point(pointerX) {
    this.pointerX = pointerX;
    this.readout.hidden = pointerX === undefined || !this.xs?.length;
    this.cursor.setAttribute("visibility", this.readout.hidden ? "hidden" : "visible");
    if (this.readout.hidden) return;
    const box = this.frame.getBoundingClientRect();
    const distances = this.xs.map((x) => Math.abs(x - (SIZE * (pointerX - box.left)) / box.width));
    const at = distances.indexOf(Math.min(...distances));
    for (const end of ["x1", "x2"]) this.cursor.setAttribute(end, percent(this.xs[at]));
    this.readout.className = this.xs[at] < SIZE / 2 ? "readout right" : "readout";
    this.readout.textContent = this.describe(at).join("\n");
  }
}

export class VoltageChart extends Chart {
  update(status, recent) {
    const { v_high_pu: high, v_low_pu: low } = recent;
    const time = timeScale(recent, status.wall_time_s);
    const scale = valueScale(high, low, status.v_min_pu, status.v_max_pu);
    const { line, area } = pen(time, scale);
    const [top, bottom] = [scale.y(status.v_max_pu), scale.y(status.v_min_pu)];
    const shapes = [
      svg("path", { d: `M0 ${top}H${SIZE}V${bottom}H0Z`, class: "band" }),
      area(high, low, "voltage-range"),
      line(low, "voltage-low"),
      line(high, "voltage-high"),
      svg("path", { d: `M0 ${top}H${SIZE}M0 ${bottom}H${SIZE}`, class: "limit" }),
    ];
    this.draw(time, scale, shapes, (at) => [
      clock(status.wall_time_s - recent.age_s[at]),
      `Highest ${number(high[at], 4)}`,
      `Lowest ${number(low[at], 4)}`,
    ]);
  }
}

export class PowerChart extends Chart {
  update(status, recent) {
    const { p_kw: produced, q_kvar: reactive, curtailed_kw: curtailed, would_curtail_kw: would } = recent;
    const available = produced.map((kw, at) => (kw == null ? null : kw + curtailed[at]));
    const left = produced.map((kw, at) => kw - would[at]);
    const time = timeScale(recent, status.wall_time_s);
    const scale = valueScale(available, produced, reactive, 0);
    const { line, area } = pen(time, scale);
    const shapes = [
      area(produced, [], "produced-area"),
      area(available, produced, "curtailed"),
      area(produced, left, "would-curtail"),
      line(reactive, "reactive"),
      line(produced, "produced"),
    ];
    this.draw(time, scale, shapes, (at) => [
      clock(status.wall_time_s - recent.age_s[at]),
      `Produced ${power(produced[at])} kW`,
      would[at] ? `Would be curtailed ${power(would[at])} kW` : `Curtailed ${power(curtailed[at])} kW`,
      `Reactive ${power(reactive[at])} kvar`,
    ]);
  }
}
