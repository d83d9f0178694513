// One device in a dialog. The address names it, as #device=NAME, so that it can be bookmarked or sent on.

import { FlowChart, InverterChart, VoltageChart } from "./charts.js";
import { lostToday, remarkOn, stateOf, unsent } from "./devices.js";
import { $, duration, fill, html, loss, number, perUnit, power, range, show } from "./dom.js";
import { showLog } from "./overview.js";

const MOST_EVENTS = 8;

const inUnit = (value, unit, otherwise = "Unknown") => (value == null ? otherwise : `${power(value)} ${unit}`);

// The last reading of a device that has gone, or one that is not believed, says nothing about the present.
const ifGood = (device, value) => (["good", "asleep"].includes(device.quality) ? value : null);

function inverterFacts(device) {
  const isShadow = device.mode === "shadow";
  const aside = unsent(device) && `, ${unsent(device)}`;
  const lost = loss(lostToday(device), device.today.loss_unknown_s, " kWh");
  return [
    ["Rating", inUnit(device.rated_kw, "kW")],
    ["Available", inUnit(device.p_available_kw, "kW")],
    ["Producing", inUnit(ifGood(device, device.p_kw), "kW")],
    [`Limit${aside}`, inUnit(device.p_limit_kw, "kW", "None")],
    device.p_max_kw != null && ["Cap", inUnit(device.p_max_kw, "kW")],
    [isShadow ? "Would be curtailed" : "Curtailed", inUnit(device.curtailed_kw, "kW")],
    [isShadow ? "Would lose today" : "Lost today", lost],
    ["Produced today", inUnit(device.today.produced_kwh, "kWh")],
    ["Q", inUnit(ifGood(device, device.q_kvar), "kvar")],
    [`Q setpoint${aside}`, inUnit(device.q_set_kvar, "kvar", "None")],
    device.model_known != null && ["Model known", `${number(100 * device.model_known)} %`],
  ];
}

function meterFacts(meter) {
  const isBelieved = !meter.power_is_stuck && !meter.alarms.some((alarm) => alarm.kind === "meter_reversed");
  const exportKw = isBelieved ? ifGood(meter, meter.export_kw) : null;
  return ["export_kw" in meter && [exportKw < 0 ? "Import" : "Export", inUnit(exportKw && Math.abs(exportKw), "kW")]];
}

function showFacts(device, status) {
  const facts = [
    ...(device.mode ? inverterFacts(device) : meterFacts(device)),
    status.average_s && [`${duration(status.average_s)} mean, p.u.`, range(device.v_mean_low_pu, device.v_mean_high_pu, status)],
    ["Reading age", duration(device.reading_age_s)],
  ];
  fill($("#facts"), facts.filter(Boolean), ([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value)));
}

function showPhases(device, status) {
  const volts = (pu) => number(pu && pu * device.v_nominal_v, 1);
  const columns = [
    [device.quality === "good" ? "Phase" : "Phase, as last read", (phase) => phase.toUpperCase()],
    ["p.u.", (phase) => perUnit(device.phase_v_pu[phase], status)],
    ["V", (phase) => volts(device.phase_v_pu[phase])],
    device.phase_v_mean_pu && ["Mean, V", (phase) => volts(device.phase_v_mean_pu[phase])],
    device.phase_current_a && ["Current, A", (phase) => power(device.phase_current_a[phase])],
    device.phase_export_kw && ["Export, kW", (phase) => power(device.phase_export_kw[phase])],
  ].filter(Boolean);
  const row = (tag) => (texts) => html("tr", {}, ...texts.map((text, at) => html(tag, at ? { class: "number" } : {}, text)));
  const rows = Object.keys(device.phase_v_pu).map((phase) => columns.map(([, cell]) => cell(phase)));
  Object.assign($("#phases"), { hidden: !rows.length, className: device.quality === "good" ? "" : "muted" });
  fill($("#phases thead"), [columns.map(([heading]) => heading)], row("th"));
  fill($("#phases tbody"), rows, row("td"));
}

export class DeviceView {
  dialog = $("#device");
  voltageChart = new VoltageChart($("#device-voltage-chart"));
  powerChart = new InverterChart($("#device-power-chart"));
  exportChart = new FlowChart($("#export-chart"), "Export", "kW");
  currentChart = new FlowChart($("#current-chart"), "Current", "A");

  constructor(wake) {
    addEventListener("hashchange", wake);
    $("#close").addEventListener("click", () => this.dialog.close());
    this.dialog.addEventListener("click", (event) => event.target === this.dialog && this.dialog.close());
    this.dialog.addEventListener("close", () => this.name && history.replaceState(null, "", location.pathname));
  }

  get name() {
    return new URLSearchParams(location.hash.slice(1)).get("device");
  }

  open(name) {
    location.hash = new URLSearchParams({ device: name });
  }

  async update(status, events, getRecent) {
    const devices = [...status.inverters, ...status.meters];
    const index = devices.findIndex((device) => device.name === this.name);
    if (index < 0) return this.dialog.close();
    const [device, recent] = [devices[index], await getRecent(index)];
    // The dialog may have been closed meanwhile, or the site reloaded.
    if (recent.name !== this.name) return;
    if (!this.dialog.open) this.dialog.showModal();

    show($("#device-name"), device.name);
    show($("#device-make"), [device.manufacturer, device.model].filter(Boolean).join(" "));
    const [state, tone] = stateOf(device);
    const [remark, remarkTone] = remarkOn(device, status);
    const excesses = [device.beyond_limit && "Outside the band", device.isOverLimit && "Over its limit"];
    const tones = [tone, remarkTone, excesses.some(Boolean) && "warn"];
    const worst = ["bad", "warn"].find((each) => tones.includes(each));
    $("#device-why").className = `banner ${worst ?? (tone || "info")}`;
    show($("#device-why strong"), state);
    show($("#device-why span"), [device.why ?? "Meter", remark, ...excesses].filter(Boolean).join(". "));
    showFacts(device, status);
    showPhases(device, status);
    this.voltageChart.update(status, recent);
    $("#device-power").hidden = !device.mode;
    if (device.mode) this.powerChart.update(status, recent);
    $("#device-flows").hidden = !(device.phase_current_a && recent.export_kw);
    if (!$("#device-flows").hidden) this.showFlows(device, status, recent);
    showLog($("#device-events"), events.filter((event) => event.device === device.name).slice(0, MOST_EVENTS));
  }

  showFlows(meter, status, recent) {
    const limit = (key) => status.limits.find((each) => each.meter === meter.name && each.key === key)?.limit;
    this.exportChart.update(status, recent, recent.export_kw, [limit("export_max_kw"), -limit("import_max_kw")]);
    this.currentChart.update(status, recent, recent.current_a, [limit("current_max_a")]);
  }
}
