// The header, the verdict, the main figures, the alarms and the events.

import { $, capital, count, duration, fill, html, loss, moment, number, power, range, show } from "./dom.js";

const MOST_LISTED = 200;
const CRASH_SHOWN_S = 86400;
const TONES = { good: "good", info: "info", warning: "warn", critical: "bad" };
const CHANGES = { cleared: ["Cleared", "good"], noted: ["Note", ""] };

// The header stays in view, so it takes the verdict's colour, and `brief` stands in it while there is trouble.
export function showVerdict(tone, headline, detail, brief = "") {
  const verdict = $("#verdict");
  verdict.hidden = false;
  verdict.className = `banner ${tone}`;
  show(verdict.firstElementChild, headline);
  show(verdict.lastElementChild, detail);
  $("header").className = tone;
  $("#health").hidden = !brief;
  show($("#health span"), brief, "pill");
  document.title = `${headline} · ${$("h1").textContent}`;
}

function showHealth(status) {
  const { level, headline, detail } = status.verdict;
  const troubleWord = { warning: "Attention", critical: "Critical" }[level];
  const brief = status.alarms.length ? count(status.alarms.length, "alarm") : troubleWord;
  if (status.health === "stalled") {
    showVerdict("bad", "The control loop has stalled", `No cycle has finished for ${duration(status.age_s)}.`);
  } else {
    showVerdict(TONES[level], headline, detail, brief);
  }
  const [mode, tone] = status.released ? ["Released", "warn"] : status.mode === "active" ? ["Active", "good"] : ["Shadow", "info"];
  show($("#mode"), mode, `pill ${tone}`);
  $("#mode").hidden = false;
  $("#crash").hidden = !status.after_crash || status.wall_time_s - status.started_wall_time_s > CRASH_SHOWN_S;
  show($("#crash span"), `It ended without a clean stop. This run began at ${moment(status.started_wall_time_s)}.`);
}

function showFigure(id, title, value, remark, tone = "") {
  show($(`${id} h2`), title);
  show($(`${id} strong`), value, tone);
  show($(`${id} p`), remark);
}

function showVoltage(status, isHeard) {
  const { summary, average_s: averageS } = status;
  const band = `Band ${status.v_min_pu} to ${status.v_max_pu}`;
  const readings = isHeard ? range(summary.v_low_pu, summary.v_high_pu, status) : "–";
  const tone = isHeard && summary.beyond_limit ? (status.verdict.level === "critical" ? "bad" : "warn") : "";
  if (averageS) {
    const means = isHeard ? range(summary.v_mean_low_pu, summary.v_mean_high_pu, status) : "–";
    showFigure("#voltage", `${duration(averageS)} mean, p.u.`, means, `${band}. Now ${readings}`, tone);
  } else {
    showFigure("#voltage", "Voltage, p.u.", readings, band, tone);
  }
  for (const key of document.querySelectorAll(".key-limit")) show(key, averageS ? `${band}, for the mean` : band);
  for (const key of document.querySelectorAll(".key-peak")) {
    key.hidden = !averageS;
    show(key, `Peak ${status.v_peak_pu}`);
  }
}

const percent = (part, whole) => `${number(part ? (100 * part) / Math.max(whole, part) : 0, 1)} %`;

function showLosses(status, isHeard) {
  const { summary, today } = status;
  const isShadow = status.mode === "shadow";
  const lostKw = isShadow ? summary.would_curtail_kw : summary.curtailed_kw;
  const now = summary.loss_unknown
    ? `Not known for ${count(summary.loss_unknown, "inverter")}`
    : `${percent(lostKw, summary.p_kw + summary.curtailed_kw)} of the available`;
  const title = isShadow ? "Would be curtailed" : "Curtailed";
  showFigure("#curtailment", title, isHeard ? loss(lostKw, summary.loss_unknown, " kW") : "–", isHeard ? now : "");

  const lostKwh = isShadow ? today.would_lose_kwh : today.lost_kwh;
  const day = today.loss_unknown_s
    ? "Not known for part of the time"
    : `${percent(lostKwh, today.produced_kwh + today.lost_kwh)}, estimated`;
  showFigure("#lost-today", isShadow ? "Would be lost today" : "Lost today", loss(lostKwh, today.loss_unknown_s, " kWh"), day);
  $("#key-curtailed").hidden = isShadow;
  $("#key-would").hidden = !status.inverters.some((inverter) => inverter.mode === "shadow");
}

// It may be producing, and is missing from the site's power.
const isUnread = ({ state, quality, p_kw: kw }) => ![state, quality].includes("asleep") && (quality !== "good" || kw == null);

function showFigures(status) {
  const { summary, today } = status;
  const isHeard = summary.good_voltages > 0 && summary.online > 0;
  showVoltage(status, isHeard);
  const reactive = `${power(Math.abs(summary.q_kvar))} kvar ${summary.q_kvar < 0 ? "absorbed" : "injected"}`;
  const unread = status.inverters.filter(isUnread).length;
  const isKnown = isHeard && summary.p_kw != null;
  const production = isKnown ? `${unread ? "≥ " : ""}${power(summary.p_kw)} kW` : "–";
  const aside = isKnown && unread ? `Not known for ${count(unread, "inverter")}` : "";
  showFigure("#production", "Production", production, aside || (isHeard && summary.q_kvar != null ? reactive : ""));
  showLosses(status, isHeard);

  const share = `${percent(today.beyond_limit_s, today.good_s)} of ${duration(today.good_s)} measured`;
  const remark = status.average_s ? `${share}, by mean and peak` : share;
  showFigure("#outside-today", "Outside the band today", today.good_s ? duration(today.beyond_limit_s) : "–", remark);

  const online = `${number(summary.online)} of ${number(summary.devices)}`;
  const good = `${number(Math.min(summary.good_voltages, summary.online))} with good readings`;
  showFigure("#online", "Devices online", online, good, summary.online < summary.devices ? "warn" : "");
}

export function showLog(list, events) {
  fill(list, events, ({ change, severity, wall_time_s: timeS, device, text }) => {
    const [word, tone] = CHANGES[change] ?? [capital(severity), TONES[severity]];
    return html(
      "li",
      {},
      html("span", { class: `pill ${tone}` }, word),
      html("time", {}, moment(timeS)),
      html("p", {}, ...(device ? [html("b", {}, device), " ", text] : [text.replace(/^[a-z]+ /, capital)])),
    );
  });
}

function showAlarms(status) {
  // The most severe come first, and then the site's own, so that a thousand lost inverters cannot hide one.
  const rank = (alarm) => 2 * Object.keys(TONES).indexOf(alarm.severity) + !alarm.device;
  const alarms = [...status.alarms].reverse().sort((a, b) => rank(b) - rank(a));
  Object.assign($("#alarms-card"), { hidden: !alarms.length, className: `card ${TONES[alarms[0]?.severity]}` });
  show($("#alarms-title"), count(alarms.length, "alarm") + (alarms.length > MOST_LISTED ? `, ${MOST_LISTED} shown` : ""));
  showLog($("#alarms"), alarms.slice(0, MOST_LISTED));
}

export function showOverview(status, events) {
  showHealth(status);
  showFigures(status);
  showAlarms(status);
  showLog($("#events"), events);
  $("#no-events").hidden = events.length > 0;
  const cycle = `Cycle ${number(status.cycle)} took ${number(1000 * status.cycle_duration_s, 1)} ms`;
  show($("#cycle"), `edge-ctrl · ${cycle} · period ${status.period_s} s · ${number(status.missed_cycles)} missed`);
}
