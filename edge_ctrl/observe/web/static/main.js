// Polls the service, and says so when it is lost.

import { PowerChart, VoltageChart } from "./charts.js";
import { DeviceTable } from "./devices.js";
import { $, clock, moment, onChoice, show } from "./dom.js";
import { showOverview, showVerdict } from "./overview.js";

const ANSWER_TIME_MS = 4000;
const SHORTEST_PAUSE_MS = 1000;
// Each answer costs the gateway time for every device, so a large site is asked less often.
const PAUSE_PER_DEVICE_MS = 4;

const views = [new DeviceTable(), new VoltageChart($("#voltage-chart")), new PowerChart($("#power-chart"))];
let span = "2m";
let heardAtS;
let wake = () => {};

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(ANSWER_TIME_MS) });
  return response.json();
}

function showContact(text, tone) {
  show($("#contact"), text, tone);
  document.body.classList.toggle("lost", tone !== "good");
}

async function refresh() {
  const status = await get("api/status");
  if (!status.cycle) {
    showContact("Starting", "warn");
    showVerdict(status.health === "starting" ? "info" : "bad", "The service is starting", "No cycle has finished yet.");
    return 0;
  }
  const recent = await get(`page/recent/${span}`);
  heardAtS = Date.now() / 1000;
  $("#data").hidden = false;
  showOverview(status, recent.events);
  for (const view of views) view.update(status, recent);
  if (status.health === "ok") showContact(`Live · ${clock(status.wall_time_s)}`, "good");
  else showContact("Stalled", "bad");
  return status.summary.devices;
}

function showLoss() {
  showContact("Connection lost", "bad");
  const since = heardAtS ? `The figures below are from ${moment(heardAtS)}. ` : "";
  showVerdict("bad", "No contact with the service", `${since}This page keeps trying.`);
}

onChoice($("#spans"), (chosen) => {
  span = chosen;
  wake();
});
document.addEventListener("visibilitychange", () => {
  // A page in a hidden tab stops polling, so what it shows is no longer live.
  if (document.hidden) {
    showContact("Paused", "");
    document.title = "edge-ctrl";
  }
  wake();
});

for (;;) {
  const devices = document.hidden ? 0 : await refresh().catch(showLoss);
  await new Promise((resolve) => {
    wake = resolve;
    setTimeout(resolve, Math.max(SHORTEST_PAUSE_MS, PAUSE_PER_DEVICE_MS * (devices ?? 0)));
  });
}
