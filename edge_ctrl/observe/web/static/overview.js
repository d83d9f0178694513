// The verdict, the main figures, the alarms and the events.

import { $, count, duration, html, moment, number, power, show } from "./dom.js";

const MOST_LISTED = 200;
const CHANGES = { raised: ["Alarm", "bad"], cleared: ["Cleared", "good"], noted: ["Note", ""] };

export function showVerdict(tone, headline, detail) {
  const verdict = $("#verdict");
  verdict.hidden = false;
  verdict.className = `banner ${tone}`;
  show(verdict.firstElementChild, headline);
  show(verdict.lastElementChild, detail);
  document.title = `${headline} · edge-ctrl`;
}

function verdictOf(status) {
  const { summary, alarms, inverters } = status;
  if (status.health === "stalled") {
    return ["bad", "The control loop has stalled", `No cycle has finished for ${duration(status.age_s)}.`];
  }
  const shadow = status.mode === "shadow" ? "Shadow mode: setpoints are worked out and shown, and none is sent." : "";
  const outside = summary.outside ? `${count(summary.outside, "voltage")} outside the band` : "";
  if (status.released) {
    const detail = "The inverters are on their own settings until someone runs edge-ctrl resume.";
    return [outside ? "bad" : "warn", "Released by an operator", outside ? `${outside}. ${detail}` : detail];
  }
  if (!summary.good_voltages) {
    const isNight = inverters.every((inverter) => [inverter.state, inverter.quality].includes("asleep"));
    if (isNight) return ["info", "Every inverter is asleep", "Control resumes when they wake."];
    return ["bad", "No usable voltage reading", shadow || "The band cannot be watched or held."];
  }
  const acting = inverters.filter((i) => i.mode === "active" && (i.p_limit_kw != null || i.q_set_kvar != null));
  const detail = shadow || `Setpoints on ${number(acting.length)} of ${count(inverters.length, "inverter")}.`;
  if (outside) return ["bad", outside, detail];
  const subject = summary.good_voltages < summary.devices ? "Measured voltages" : "All voltages";
  if (alarms.length) return ["warn", `${subject} are in the band, with ${count(alarms.length, "alarm")}`, detail];
  return [shadow ? "info" : "good", `${subject} are in the band`, detail];
}

function showFigure(id, value, remark, tone = "") {
  show($(`${id} strong`), value, tone);
  show($(`${id} p`), remark);
}

function showFigures(status) {
  const { summary } = status;
  const band = `Band ${status.v_min_pu} to ${status.v_max_pu}`;
  const range = summary.good_voltages ? `${number(summary.v_low_pu, 3)} – ${number(summary.v_high_pu, 3)}` : "–";
  showFigure("#voltage", range, band, summary.outside ? "bad" : "");
  show($("#band"), band);

  const reactive = `${power(Math.abs(summary.q_kvar))} kvar ${summary.q_kvar < 0 ? "absorbed" : "injected"}`;
  showFigure("#production", summary.good_voltages ? `${power(summary.p_kw)} kW` : "–", reactive);

  const isShadow = status.mode === "shadow";
  const lostKw = isShadow ? summary.would_curtail_kw : summary.curtailed_kw;
  const share = lostKw ? (100 * lostKw) / Math.max(summary.p_kw + summary.curtailed_kw, lostKw) : 0;
  show($("#curtailment h2"), isShadow ? "Would be curtailed" : "Curtailed");
  showFigure("#curtailment", `${power(lostKw)} kW`, `${number(share, 1)} % of the available, estimated`);
  $("#key-curtailed").hidden = isShadow;
  $("#key-would").hidden = !status.inverters.some((inverter) => inverter.mode === "shadow");

  const online = `${number(summary.online)} of ${number(summary.devices)}`;
  const tone = summary.online < summary.devices ? "warn" : "";
  showFigure("#online", online, `${number(summary.good_voltages)} with good readings`, tone);
}

const listed = new WeakMap();

function showLog(list, events) {
  const content = JSON.stringify(events) + new Date().toDateString();
  if (listed.get(list) === content) return;
  listed.set(list, content);
  const item = ({ change, wall_time_s: timeS, device, text }) =>
    html(
      "li",
      {},
      html("span", { class: `pill ${CHANGES[change][1]}` }, CHANGES[change][0]),
      html("time", {}, moment(timeS)),
      html("p", {}, ...(device ? [html("b", {}, device), " ", text] : [text.replace(/^[a-z]+ /, capital)])),
    );
  list.replaceChildren(...events.map(item));
}

const capital = (word) => word[0].toUpperCase() + word.slice(1);

export function showOverview(status, events) {
  showVerdict(...verdictOf(status));
  const [mode, tone] = status.released ? ["Released", "warn"] : status.mode === "active" ? ["Active", "good"] : ["Shadow", "info"];
  show($("#mode"), mode, `pill ${tone}`);
  $("#mode").hidden = false;
  showFigures(status);

  // The site's own alarms come first, so that a thousand lost inverters cannot hide one.
  const alarms = [...status.alarms].reverse().sort((a, b) => !!a.device - !!b.device);
  $("#alarms-card").hidden = !alarms.length;
  show($("#alarms-title"), count(alarms.length, "alarm") + (alarms.length > MOST_LISTED ? `, ${MOST_LISTED} shown` : ""));
  showLog($("#alarms"), alarms.slice(0, MOST_LISTED));
  showLog($("#events"), events);
  $("#no-events").hidden = events.length > 0;

  const cycle = `Cycle ${number(status.cycle)} took ${number(1000 * status.cycle_duration_s, 1)} ms`;
  show($("#cycle"), `${cycle} · period ${status.period_s} s · ${number(status.missed_cycles)} missed`);
}
