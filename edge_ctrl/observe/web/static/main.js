// Polls the service, and says so when it is lost.

import { PowerChart, VoltageChart } from "./charts.js";
import { DeviceView } from "./device-view.js";
import { attachTrouble, DeviceTable } from "./devices.js";
import { $, clock, html, moment, show } from "./dom.js";
import { showLimits } from "./limits.js";
import { showOverview, showVerdict } from "./overview.js";

const ANSWER_TIME_MS = 4000;
const SHORTEST_PAUSE_MS = 1000;
// Each answer costs the gateway time for every device, so a large site is asked less often.
const PAUSE_PER_DEVICE_MS = 4;

const SPANS = { "2m": "2 min", "15m": "15 min", "2h": "2 h", "24h": "24 h" };

let span = "2m";
let heardAtS;
let isWanted = false;
let endPause = () => {};

// If an answer is on its way, the next is asked for as soon as that has come.
function wake() {
  isWanted = true;
  endPause();
}

const deviceView = new DeviceView(wake);
const views = [
  new DeviceTable((name) => deviceView.open(name)),
  new VoltageChart($("#voltage-chart")),
  new PowerChart($("#power-chart")),
];

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(ANSWER_TIME_MS) });
  return response.json();
}

function showContact(text, tone) {
  show($("#contact"), text, tone);
  document.body.classList.toggle("lost", tone !== "live");
}

async function refresh() {
  const status = await get("api/status");
  show($("h1"), status.site_name);
  if (!status.cycle) {
    showContact("Starting", "warn");
    showVerdict(status.health === "starting" ? "info" : "bad", "The service is starting", "No cycle has finished yet.");
    return 0;
  }
  const recent = await get(`page/recent/${span}`);
  heardAtS = Date.now() / 1000;
  attachTrouble(status);
  $("#data").hidden = false;
  showOverview(status, recent.events);
  showLimits(status);
  for (const view of views) view.update(status, recent);
  await deviceView.update(status, recent.events, (index) => get(`page/recent/${span}/${index}`));
  if (status.health === "ok") showContact(`Live · ${clock(status.wall_time_s)}`, "live");
  else showContact("Stalled", "bad");
  return status.summary.devices;
}

function showLoss() {
  showContact("Connection lost", "bad");
  const since = heardAtS ? `The figures below are from ${moment(heardAtS)}. ` : "";
  showVerdict("bad", "No contact with the service", `${since}This page keeps trying.`);
}

function chooseSpan(chosen) {
  span = chosen;
  for (const button of document.querySelectorAll(".spans button")) {
    button.setAttribute("aria-pressed", button.value === span);
  }
  wake();
}

for (const group of document.querySelectorAll(".spans")) {
  group.append(...Object.entries(SPANS).map(([value, label]) => html("button", { value }, label)));
  group.addEventListener("click", (event) => event.target.value && chooseSpan(event.target.value));
}
chooseSpan(span);
addEventListener("resize", wake);
// The header's height depends on how it wraps, and whatever gets the focus must stay clear of it.
new ResizeObserver(([{ target }]) => {
  document.documentElement.style.scrollPaddingTop = `${target.offsetHeight + 8}px`;
}).observe($("header"));
document.addEventListener("visibilitychange", () => {
  // A page in a hidden tab stops polling, so what it shows is no longer live.
  if (document.hidden) {
    showContact("Paused", "");
    document.title = $("h1").textContent;
  }
  wake();
});

for (;;) {
  isWanted = false;
  const devices = document.hidden ? 0 : await refresh().catch(showLoss);
  if (isWanted) continue;
  await new Promise((resolve) => {
    endPause = resolve;
    setTimeout(resolve, Math.max(SHORTEST_PAUSE_MS, PAUSE_PER_DEVICE_MS * (devices ?? 0)));
  });
}
