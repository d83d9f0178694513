// The table of inverters and meters. Rows are reused, and a large site is shown a part at a time.

import { $, duration, html, number, onChoice, power, show, svg } from "./dom.js";

const ROWS_AT_A_TIME = 50;
const FAULTS = { missing: "No reading", stale: "Stale", implausible: "Implausible", frozen: "Frozen" };

const hasSetpoint = (device) => device.p_limit_kw != null || device.q_set_kvar != null;
const isFaulty = (device) => device.deaf || ["bad", "warn"].includes(stateOf(device)[1]);
const FILTERS = {
  all: ["All", () => true],
  acting: ["Acting", hasSetpoint],
  trouble: ["Attention", (device) => isFaulty(device) || device.outside],
};

function stateOf(device) {
  if (device.state === "offline") return ["Offline", "bad"];
  if (device.state === "fault") return ["Fault", "bad"];
  if ([device.state, device.quality].includes("asleep")) return ["Asleep", ""];
  return device.quality === "good" ? ["Running", "good"] : [FAULTS[device.quality] ?? device.quality, "warn"];
}

// The voltage of the phase that is nearest to a limit.
function voltageOf(device, status) {
  const isLow = device.v_low_pu - status.v_min_pu < status.v_max_pu - device.v_high_pu;
  return isLow ? device.v_low_pu : device.v_high_pu;
}

const reading = (key) => (device) => [power(device[key]), device.quality === "good" ? "" : "muted"];
const setpoint = (key) => (device) => [power(device[key]), device[key] == null || device.mode === "shadow" ? "muted" : ""];
const curtailment = (device) =>
  device.curtailed_kw >= 0.05 ? [power(device.curtailed_kw), device.mode === "shadow" ? "muted" : "warn"] : ["–", "muted"];
const voltage = (device, status) => [
  number(voltageOf(device, status), 4),
  device.outside ? "bad" : device.quality === "good" ? "" : "muted",
];

// The heading, the cell's class, the key to sort by, and the cell's text with its class.
const COLUMNS = [
  ["Name", "name", "name", (device) => [device.name, ""]],
  ["State", "state", "state", (device) => [stateOf(device)[0], `pill ${stateOf(device)[1]}`]],
  ["Voltage, p.u.", "number voltage", "v_high_pu", voltage],
  ["Reading age", "number", "reading_age_s", (device) => [duration(device.reading_age_s), "muted"]],
  ["P, kW", "number", "p_kw", reading("p_kw")],
  ["P limit, kW", "number", "p_limit_kw", setpoint("p_limit_kw")],
  ["Curtailed, kW", "number", "curtailed_kw", curtailment],
  ["Q, kvar", "number", "q_kvar", reading("q_kvar")],
  ["Q set, kvar", "number", "q_set_kvar", setpoint("q_set_kvar")],
  ["Why", "why", "why", (device) => [device.why ?? "Meter", (device.reason ?? "free") === "free" ? "muted" : ""]],
];

function newRow() {
  const cells = COLUMNS.map(([label, style]) => html("td", { class: style, "data-label": label }, html("span")));
  const row = html("tr", {}, ...cells);
  const track = svg("rect", { x: "12%", width: "76%", y: 4, height: 4, rx: 2 });
  row.querySelector(".voltage").append(svg("svg", { "aria-hidden": true }, track, svg("line", { y1: 6, y2: 6 })));
  row.querySelector(".why").append(html("span"));
  return row;
}

function fillGauge(gauge, device, status) {
  const share = (pu) => 12 + (76 * (pu - status.v_min_pu)) / (status.v_max_pu - status.v_min_pu);
  const position = (pu) => `${Math.min(100, Math.max(0, share(pu)))}%`;
  gauge.setAttribute("class", device.outside ? "gauge bad" : "gauge");
  gauge.lastChild.setAttribute("visibility", device.quality === "good" ? "visible" : "hidden");
  gauge.lastChild.setAttribute("x1", position(device.v_low_pu));
  gauge.lastChild.setAttribute("x2", position(device.v_high_pu));
}

function remarkOn(device, status) {
  if (device.deaf) return ["Does not follow its setpoint", "bad"];
  if (device.mode === "shadow" && status.mode === "active") return ["Shadow mode: not sent", "muted"];
  return ["", ""];
}

function fillRow(row, device, status) {
  COLUMNS.forEach(([, , , cell], index) => show(row.cells[index].firstChild, ...cell(device, status)));
  row.cells[0].title = [device.manufacturer, device.model].filter(Boolean).join(" ");
  fillGauge(row.querySelector("svg"), device, status);
  show(row.querySelector(".why").lastChild, ...remarkOn(device, status));
}

const collator = new Intl.Collator("en", { numeric: true });

// Devices that need attention come first. A short list otherwise keeps its order, so that rows do not jump.
function byUrgency(isLong) {
  const activity = (device) => 4 * device.outside + 2 * (device.p_limit_kw != null) + hasSetpoint(device);
  const urgency = (device) => 8 * isFaulty(device) + (isLong ? activity(device) : 0);
  return (a, b) => urgency(b) - urgency(a);
}

function byColumn(key, direction) {
  return ({ [key]: a }, { [key]: b }) => {
    if (a == null || b == null) return (a == null) - (b == null);
    return direction * (typeof a === "string" ? collator.compare(a, b) : a - b);
  };
}

export class DeviceTable {
  filter = "all";
  limit = ROWS_AT_A_TIME;

  constructor() {
    for (const [label, style, key] of COLUMNS) {
      const heading = html("th", { class: style, scope: "col" }, html("button", {}, label));
      heading.addEventListener("click", () => this.sortBy(key, heading));
      $("#devices thead tr").append(heading);
    }
    onChoice($("#filters"), (filter) => this.change({ filter }));
    $("#search").addEventListener("input", () => this.change({}));
    $("#more").addEventListener("click", () => this.change({ limit: this.limit + 4 * ROWS_AT_A_TIME }));
  }

  sortBy(key, heading) {
    const direction = key === this.key ? -this.direction : heading.matches(".number") ? -1 : 1;
    $("th[aria-sort]")?.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    this.change({ key, direction });
  }

  change(view) {
    Object.assign(this, view);
    this.update(this.status);
  }

  update(status) {
    this.status = status;
    const devices = [...status.inverters, ...status.meters];
    show($("#devices-title"), status.meters.length ? "Inverters and meters" : "Inverters");
    for (const button of $("#filters").children) {
      const [label, test] = FILTERS[button.value];
      show(button, `${label} · ${number(devices.filter(test).length)}`);
    }
    const sought = $("#search").value.trim().toLowerCase();
    const wanted = devices
      .filter((device) => FILTERS[this.filter][1](device) && device.name.toLowerCase().includes(sought))
      .sort(this.key ? byColumn(this.key, this.direction) : byUrgency(devices.length > ROWS_AT_A_TIME));
    const shown = wanted.slice(0, this.limit);
    const body = $("#devices tbody");
    while (body.rows.length > shown.length) body.lastChild.remove();
    shown.forEach((device, index) => fillRow(body.rows[index] ?? body.appendChild(newRow()), device, status));
    $("#no-devices").hidden = wanted.length > 0;
    $("#more").hidden = wanted.length === shown.length;
    show($("#more"), `Show more (${number(shown.length)} of ${number(wanted.length)} shown)`);
  }
}
