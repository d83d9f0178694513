// Shapes are drawn in a square that is stretched to the chart. Text is placed by percentage.

import { clock, html, loss, number, perUnit, power, svg } from "./dom.js";

const SIZE = 1000;
const TICK_STEPS_S = [5, 10, 20, 30, 60, 120, 180, 300, 600, 1200, 1800, 3600, 7200, 14400, 21600, 43200];
const TICK_SPACING_PX = 80;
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

function timeScale(recent, nowS, widthPx) {
  // If less than the chosen span is on record, the chart shows only that time.
  const spanS = Math.min(recent.span_s, Math.max(recent.age_s[0] ?? 0, 20));
  const x = (ageS) => SIZE * (1 - ageS / spanS);
  const stepS = TICK_STEPS_S.find((step) => step >= (spanS * TICK_SPACING_PX) / widthPx) ?? spanS;
  const localS = nowS - 60 * new Date(nowS * 1000).getTimezoneOffset();
  const ticks = [];
  for (let ageS = localS % stepS; ageS <= spanS; ageS += stepS) {
    // A label at the very end would be cut off by the card.
    if ((widthPx * ageS) / spanS > 12) ticks.push([x(ageS), clock(Math.round(nowS - ageS)).slice(0, stepS < 60 ? 8 : 5)]);
  }
  return { xs: recent.age_s.map((ageS) => Math.max(0, x(ageS))), ticks };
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
    holder.tabIndex = 0;
    for (const type of ["pointerdown", "pointermove"]) {
      holder.addEventListener(type, (event) => {
        const box = this.frame.getBoundingClientRect();
        this.point((SIZE * (event.clientX - box.left)) / box.width);
      });
    }
    // A finger leaves as soon as it is lifted, so its readout stays until something else is touched.
    holder.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.point(undefined));
    document.addEventListener("pointerdown", (event) => holder.contains(event.target) || this.point(undefined));
    holder.addEventListener("blur", () => this.point(undefined));
    holder.addEventListener("keydown", (event) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (step && this.xs) this.point(this.xs[this.at + step] ?? this.xs[this.at] ?? SIZE);
    });
  }

  timeScale(status, recent) {
    return timeScale(recent, status.wall_time_s, this.frame.getBoundingClientRect().width);
  }

  draw(time, scale, shapes, describe) {
    const grid = svg("path", { d: scale.ticks.map(([y]) => `M0 ${y}H${SIZE}`).join(""), class: "grid" });
    const yLabel = ([y, text]) => svg("text", { x: -8, y: percent(y), class: "y-label" }, text);
    const xLabel = ([x, text]) => svg("text", { x: percent(x), y: "100%", dy: 18, class: "time-label" }, text);
    this.drawing.replaceChildren(
      svg("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none" }, grid, ...shapes),
      svg("g", {}, ...scale.ticks.map(yLabel)),
      svg("g", {}, ...time.ticks.map(xLabel)),
    );
    Object.assign(this, { xs: time.xs, describe });
    this.point(this.x);
  }

  point(x) {
    Object.assign(this, { x, at: undefined });
    this.readout.hidden = x === undefined || !this.xs?.length;
    this.cursor.setAttribute("visibility", this.readout.hidden ? "hidden" : "visible");
    if (this.readout.hidden) return;
    const distances = this.xs.map((each) => Math.abs(each - x));
    const at = (this.at = distances.indexOf(Math.min(...distances)));
    for (const end of ["x1", "x2"]) this.cursor.setAttribute(end, percent(this.xs[at]));
    this.readout.className = this.xs[at] < SIZE / 2 ? "readout right" : "readout";
    this.readout.textContent = this.describe(at).join("\n");
  }
}

export class VoltageChart extends Chart {
  update(status, recent) {
    const { v_high_pu: high, v_low_pu: low } = recent;
    const time = this.timeScale(status, recent);
    const scale = valueScale(high, low, status.v_min_pu, status.v_max_pu, status.v_peak_pu);
    const { line, area } = pen(time, scale);
    const [top, bottom] = [scale.y(status.v_max_pu), scale.y(status.v_min_pu)];
    const shapes = [
      svg("path", { d: `M0 ${top}H${SIZE}V${bottom}H0Z`, class: "band" }),
      area(high, low, "voltage-range"),
      line(low, "voltage-low"),
      line(high, "voltage-high"),
      svg("path", { d: `M0 ${top}H${SIZE}M0 ${bottom}H${SIZE}`, class: "limit" }),
    ];
    if (status.v_peak_pu) shapes.push(svg("path", { d: `M0 ${scale.y(status.v_peak_pu)}H${SIZE}`, class: "limit peak" }));
    this.draw(time, scale, shapes, (at) => [
      clock(status.wall_time_s - recent.age_s[at]),
      `Highest ${perUnit(high[at], status)}`,
      `Lowest ${perUnit(low[at], status)}`,
    ]);
  }
}

export class PowerChart extends Chart {
  update(status, recent) {
    const { p_kw: produced, q_kvar: reactive, curtailed_kw: curtailed, would_curtail_kw: would } = recent;
    const available = produced.map((kw, at) => (kw == null ? null : kw + curtailed[at]));
    const left = produced.map((kw, at) => kw - would[at]);
    const time = this.timeScale(status, recent);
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
      would[at] || status.mode === "shadow"
        ? `Would be curtailed ${power(would[at])} kW`
        : `Curtailed ${loss(curtailed[at], recent.loss_unknown[at], " kW")}`,
      `Reactive ${power(reactive[at])} kvar`,
    ]);
  }
}

export class InverterChart extends Chart {
  update(status, recent) {
    const { p_kw: produced, p_available_kw: available, p_limit_kw: limit } = recent;
    const time = this.timeScale(status, recent);
    const scale = valueScale(available, produced, limit, 0);
    const { line, area } = pen(time, scale);
    const shapes = [
      area(produced, [], "produced-area"),
      line(available, "available"),
      line(produced, "produced"),
      line(limit, "setpoint"),
    ];
    this.draw(time, scale, shapes, (at) => [
      clock(status.wall_time_s - recent.age_s[at]),
      `Produced ${power(produced[at])} kW`,
      available[at] == null ? "Available: unknown" : `Available ${power(available[at])} kW`,
      limit[at] == null ? "No limit" : `Limit ${power(limit[at])} kW`,
    ]);
  }
}

// A meter's power or current against its limits. A limit that is not set is not a number.
export class FlowChart extends Chart {
  constructor(holder, name, unit) {
    super(holder);
    Object.assign(this, { name, unit });
  }

  update(status, recent, values, limits) {
    const bounds = limits.filter(Number.isFinite);
    const time = this.timeScale(status, recent);
    const scale = valueScale(values, bounds, 0);
    const { line, area } = pen(time, scale);
    const shapes = [
      area(values, [], "produced-area"),
      line(values, "produced"),
      ...bounds.map((bound) => svg("path", { d: `M0 ${scale.y(bound)}H${SIZE}`, class: "limit" })),
    ];
    this.draw(time, scale, shapes, (at) => [
      clock(status.wall_time_s - recent.age_s[at]),
      `${this.name} ${power(values[at])} ${this.unit}`,
    ]);
  }
}
