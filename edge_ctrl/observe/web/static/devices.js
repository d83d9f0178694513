// The table of inverters and meters. Rows are reused, and a large site is shown a part at a time.

import { $, duration, html, loss, number, onChoice, perUnit, power, show, svg } from "./dom.js";

const ROWS_AT_A_TIME = 50;
const FAULTS = { missing: "No reading", stale: "Stale", implausible: "Implausible", frozen: "Frozen" };
const DOUBTS = {
  stuck: ["Its voltage is stuck, and is left out", "bad"],
  immovable: ["No inverter moves its voltage", "bad"],
  biased: ["Its voltage may read too high", "warn"],
  ignored: ["Its voltage is ignored", "muted"],
};

const hasSetpoint = (device) => device.p_limit_kw != null || device.q_set_kvar != null;
const isTrouble = (finding) => ["bad", "warn"].includes(finding?.[1]);
const isFaulty = (device) =>
  device.deaf || device.power_is_stuck || [stateOf(device), DOUBTS[device.voltage_doubt], alarmOn(device)].some(isTrouble);
// The label, the test, and the label in shadow mode if it differs.
const FILTERS = {
  all: ["All", () => true],
  acting: ["Acting", (device, status) => hasSetpoint(device) && (status.mode === "shadow" || !unsent(device)), "Would act"],
  trouble: ["Attention", (device) => isFaulty(device) || device.beyond_limit || device.isOverLimit],
};

// Gives each device its standing alarms that call for attention, and says if it is a meter over a limit.
export function attachTrouble(status) {
  const devices = new Map([...status.inverters, ...status.meters].map((device) => [device.name, device]));
  for (const device of devices.values()) device.alarms = [];
  for (const alarm of status.alarms) if (alarm.severity !== "info") devices.get(alarm.device)?.alarms.push(alarm);
  for (const limit of status.limits) if (limit.exceeded) devices.get(limit.meter).isOverLimit = true;
}

function alarmOn({ alarms }) {
  const tone = alarms.some((alarm) => alarm.severity === "critical") ? "bad" : "warn";
  return alarms.length ? [`Alarm: ${alarms.map((alarm) => alarm.kind.replaceAll("_", " ")).join(", ")}`, tone] : null;
}

// Why the inverter does not have the setpoints that are shown for it, if it does not.
export function unsent(device) {
  if (device.mode === "shadow") return "not sent";
  return device.state === "offline" && hasSetpoint(device) ? "not delivered" : "";
}

export function stateOf(device) {
  if (device.state === "offline") return ["Offline", "bad"];
  if (device.state === "fault") return ["Fault", "bad"];
  if ([device.state, device.quality].includes("asleep")) return ["Asleep", ""];
  return device.quality === "good" ? ["Running", "good"] : [FAULTS[device.quality] ?? device.quality, "warn"];
}

// Of a device's highest and lowest phase, the one that is nearest to a limit.
const nearest = (low, high, status) => (low - status.v_min_pu < status.v_max_pu - high ? low : high);

export const lostToday = (device) => device.today?.[device.mode === "shadow" ? "would_lose_kwh" : "lost_kwh"];

const ifGood = (device, style = "") => (device.quality === "good" ? style : "muted");
const ifSent = (device, style = "") => (device.mode === "shadow" ? "muted" : style);
const reading = (key) => (device) => [power(device[key]), ifGood(device)];
const setpoint = (key) => (device) => [power(device[key]), device[key] == null || unsent(device) ? "muted" : ""];

function lossCell(device, known, isPartlyUnknown) {
  if (!device.mode || (known != null && known < 0.05 && !isPartlyUnknown)) return ["–", "muted"];
  return [loss(known, isPartlyUnknown), known >= 0.05 ? ifSent(device, "warn") : "muted"];
}

const voltage = (low, high) => (device, status) => [
  perUnit(nearest(device[low], device[high], status), status),
  ifGood(device, device.beyond_limit ? "bad" : ""),
];

// `cell` gives the text and its class. `by` is the key or the function to sort by.
const COLUMNS = [
  { label: "Name", style: "name", by: "name", cell: (device) => [device.name, ""] },
  { label: "State", style: "state", by: "state", cell: (device) => [stateOf(device)[0], `pill ${stateOf(device)[1]}`] },
  { label: "Voltage, p.u.", style: "number voltage", by: "v_high_pu", cell: voltage("v_low_pu", "v_high_pu") },
  {
    label: "Mean, p.u.",
    by: "v_mean_high_pu",
    cell: voltage("v_mean_low_pu", "v_mean_high_pu"),
    isShown: (status) => status.average_s > 0,
  },
  { label: "P, kW", by: "p_kw", cell: reading("p_kw") },
  { label: "P limit, kW", by: "p_limit_kw", cell: setpoint("p_limit_kw") },
  {
    label: "Curtailed, kW",
    inShadow: "Would curtail, kW",
    by: "curtailed_kw",
    cell: (device) => lossCell(device, device.curtailed_kw, false),
  },
  {
    label: "Lost today, kWh",
    inShadow: "Would lose today, kWh",
    by: lostToday,
    cell: (device) => lossCell(device, lostToday(device), device.today?.loss_unknown_s > 0),
  },
  { label: "Q, kvar", by: "q_kvar", cell: reading("q_kvar") },
  { label: "Q set, kvar", by: "q_set_kvar", cell: setpoint("q_set_kvar") },
  {
    label: "Model known",
    by: "model_known",
    cell: ({ model_known: known }) => (known == null ? ["–", "muted"] : [`${number(100 * known)} %`, ""]),
    isShown: (status) => status.inverters.some((inverter) => inverter.model_known != null),
  },
  {
    label: "Why",
    style: "why",
    by: "why",
    cell: (device) => [device.why ?? "Meter", (device.reason ?? "free") === "free" ? "muted" : ""],
  },
].map((column) => ({ style: "number", isShown: () => true, ...column }));

const labelOf = (column, status) => (status.mode === "shadow" && column.inShadow) || column.label;

function newRow() {
  const cells = COLUMNS.map(({ style }) => html("td", { class: style }, html(style === "name" ? "button" : "span")));
  const row = html("tr", {}, ...cells);
  const track = svg("rect", { x: "12%", width: "76%", y: 4, height: 4, rx: 2 });
  row.querySelector(".voltage").append(svg("svg", { "aria-hidden": true }, track, svg("line", { y1: 6, y2: 6 })));
  row.querySelector(".why").append(html("span"));
  return row;
}

function fillGauge(gauge, device, status) {
  const share = (pu) => 12 + (76 * (pu - status.v_min_pu)) / (status.v_max_pu - status.v_min_pu);
  const position = (pu) => `${Math.min(100, Math.max(0, share(pu)))}%`;
  gauge.setAttribute("class", device.beyond_limit ? "gauge bad" : "gauge");
  gauge.lastChild.setAttribute("visibility", device.quality === "good" ? "visible" : "hidden");
  gauge.lastChild.setAttribute("x1", position(device.v_low_pu));
  gauge.lastChild.setAttribute("x2", position(device.v_high_pu));
}

export function remarkOn(device, status) {
  if (device.quality !== "good" && device.reading_age_s > 10 * status.period_s) {
    const setpoints = unsent(device) && hasSetpoint(device) ? `; setpoints ${unsent(device)}` : "";
    return [`Last reading ${duration(device.reading_age_s)} ago${setpoints}`, "muted"];
  }
  if (device.deaf) return ["Does not follow its setpoint", "bad"];
  if (device.power_is_stuck) return ["Its power is stuck, and is left out", "bad"];
  if (isTrouble(DOUBTS[device.voltage_doubt])) return DOUBTS[device.voltage_doubt];
  if (alarmOn(device)) return alarmOn(device);
  if (device.voltage_doubt) return DOUBTS[device.voltage_doubt];
  if (device.mode === "shadow" && status.mode === "active") return ["Shadow mode: not sent", "muted"];
  return ["", ""];
}

function fillRow(row, device, status, headings) {
  COLUMNS.forEach((column, index) => {
    const cell = row.cells[index];
    show(cell.firstChild, ...column.cell(device, status));
    Object.assign(cell, { hidden: headings[index].hidden }).dataset.label = labelOf(column, status);
  });
  fillGauge(row.querySelector("svg"), device, status);
  show(row.querySelector(".why").lastChild, ...remarkOn(device, status));
}

const collator = new Intl.Collator("en", { numeric: true });

// Devices that need attention come first. A short list otherwise keeps its order, so that rows do not jump.
function byUrgency(isLong) {
  const activity = (device) => 4 * device.beyond_limit + 2 * (device.p_limit_kw != null) + hasSetpoint(device);
  const urgency = (device) => 8 * isFaulty(device) + (isLong ? activity(device) : 0);
  return (a, b) => urgency(b) - urgency(a);
}

function byColumn({ by }, direction) {
  return (...devices) => {
    const [a, b] = devices.map((device) => (typeof by === "string" ? device[by] : by(device)));
    if (a == null || b == null) return (a == null) - (b == null);
    return direction * (typeof a === "string" ? collator.compare(a, b) : a - b);
  };
}

export class DeviceTable {
  filter = "all";
  limit = ROWS_AT_A_TIME;

  constructor(openDevice) {
    this.headings = COLUMNS.map((column) => {
      const heading = html("th", { class: column.style, scope: "col" }, html("button"));
      heading.addEventListener("click", () => this.sortBy(column));
      return heading;
    });
    $("#devices thead tr").append(...this.headings);
    // A phone shows cards in place of the table, and so has no headings to tap.
    this.options = COLUMNS.map((_, index) => html("option", { value: index }));
    $("#sort").append(...this.options);
    $("#sort").addEventListener("change", (event) => this.sortBy(COLUMNS[event.target.value]));
    $("#reverse").addEventListener("click", () => this.sortBy(this.column ?? COLUMNS[0]));
    $("#devices tbody").addEventListener("click", (event) => {
      if (getSelection().isCollapsed) openDevice(event.target.closest("tr").cells[0].textContent);
    });
    onChoice($("#filters"), (filter) => this.change({ filter }));
    $("#search").addEventListener("input", () => this.change({}));
    $("#more").addEventListener("click", () => this.change({ limit: this.limit + 4 * ROWS_AT_A_TIME }));
  }

  sortBy(column) {
    const direction = column === this.column ? -this.direction : column?.style.includes("number") ? -1 : 1;
    const index = COLUMNS.indexOf(column);
    $("th[aria-sort]")?.removeAttribute("aria-sort");
    this.headings[index]?.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    $("#sort").value = column ? index : "";
    this.change({ column, direction });
  }

  change(view) {
    Object.assign(this, view);
    this.update(this.status);
  }

  update(status) {
    this.status = status;
    const devices = [...status.inverters, ...status.meters];
    show($("#devices-title"), status.meters.length ? "Inverters and meters" : "Inverters");
    COLUMNS.forEach((column, index) => {
      show(this.headings[index].firstChild, labelOf(column, status));
      show(this.options[index], `Sort: ${labelOf(column, status)}`);
      this.headings[index].hidden = this.options[index].hidden = !column.isShown(status);
    });
    for (const button of $("#filters").children) {
      const [label, test, inShadow] = FILTERS[button.value];
      const matching = devices.filter((device) => test(device, status));
      show(button, `${(status.mode === "shadow" && inShadow) || label} · ${number(matching.length)}`);
    }
    const sought = $("#search").value.trim().toLowerCase();
    const wanted = devices
      .filter((device) => FILTERS[this.filter][1](device, status) && device.name.toLowerCase().includes(sought))
      .sort(this.column ? byColumn(this.column, this.direction) : byUrgency(devices.length > ROWS_AT_A_TIME));
    const shown = wanted.slice(0, this.limit);
    const body = $("#devices tbody");
    while (body.rows.length > shown.length) body.lastChild.remove();
    shown.forEach((device, index) => {
      fillRow(body.rows[index] ?? body.appendChild(newRow()), device, status, this.headings);
    });
    $("#no-devices").hidden = wanted.length > 0;
    $("#more").hidden = wanted.length === shown.length;
    show($("#more"), `Show more (${number(shown.length)} of ${number(wanted.length)} shown)`);
  }
}
