// The limits at meters, the orders and the caps that are in force, each against what is measured.

import { $, capital, count, fill, html, moment, power, svg } from "./dom.js";

const KEYS = { export_max_kw: ["Export", "kW"], import_max_kw: ["Import", "kW"], current_max_a: ["Current", "A"] };
const SOURCES = { operator: "the operator", sunspec: "SunSpec", iec104: "IEC 104", mqtt: "MQTT" };
const COMPLIANCE = { met: ["Met", "good"], settling: ["Settling", "info"], unmet: ["Not met", "bad"] };

function ofMeter({ meter, key, limit, actual, exceeded }, verdict) {
  const [quantity, unit] = KEYS[key];
  const over = ["Over", verdict.level === "critical" ? "bad" : "warn"];
  const state = actual == null ? ["Unknown", "warn"] : exceeded ? over : ["Within", "good"];
  const remark = key === "current_max_a" ? "The highest phase" : "";
  // An export below zero is an import, and uses none of this limit.
  return { title: `${quantity} at ${meter}`, remark, limit, actual: actual && Math.max(actual, 0), unit, state };
}

function ofOrder(order) {
  const source = SOURCES[order.source] ?? order.source;
  const remarks = [
    order.is_default ? `The default while ${source} is lost` : `From ${source}`,
    order.until_wall_time_s == null ? "until changed" : `until ${moment(order.until_wall_time_s)}`,
  ];
  const aside = order.why ?? (order.is_tightest ? "" : "a tighter order applies");
  return {
    title: `${capital(order.kind)} order`,
    remark: remarks.join(", ") + (aside && `. ${capital(aside)}`),
    limit: order.limit_kw,
    actual: order.actual_kw,
    unit: "kW",
    state: COMPLIANCE[order.state],
  };
}

function ofCaps(inverters) {
  const capped = inverters.filter((inverter) => inverter.p_max_kw != null);
  const total = (key) => capped.reduce((sum, inverter) => sum + inverter[key], 0);
  const isMeasured = capped.every((inverter) => inverter.quality === "good" && inverter.p_kw != null);
  const title = capped.length === 1 ? `Cap on ${capped[0].name}` : `Caps on ${count(capped.length, "inverter")}`;
  const actual = isMeasured ? total("p_kw") : null;
  const row = { title, remark: "From the site file", limit: total("p_max_kw"), actual, unit: "kW", state: ["Cap", ""] };
  return capped.length ? [row] : [];
}

function item({ title, remark, limit, actual, unit, state: [word, tone] }) {
  const share = actual > 0 ? Math.min(1, actual / limit) : 0;
  const measured = actual == null ? "Not measured, limit" : `${power(actual)} of`;
  return html(
    "li",
    {},
    html("p", {}, html("b", {}, title), " ", html("span", { class: "muted" }, remark)),
    html("p", {}, `${measured} ${power(limit)} ${unit}`),
    svg("svg", { "aria-hidden": true, class: tone === "bad" ? tone : "" }, svg("rect", { width: `${100 * share}%`, height: 8 })),
    html("span", { class: `pill ${tone}` }, word),
  );
}

export function showLimits(status) {
  const atMeters = status.limits.map((limit) => ofMeter(limit, status.verdict));
  const rows = [...status.orders.map(ofOrder), ...atMeters, ...ofCaps(status.inverters)];
  $("#limits-card").hidden = !rows.length;
  fill($("#limits"), rows, item);
}
