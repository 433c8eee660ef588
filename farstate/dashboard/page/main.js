// Asks the server for what is new, and draws it. Users' names only ever go into textContent.

import { FATES, INPUTS, REFERENCE, colourOf, drawDelays, drawFates, drawInput, drawState, quantile } from "./charts.js";
import { updateControls } from "./controls.js";
import { css } from "./plot.js";

const byId = (id) => document.getElementById(id);
const FRAMES_KEPT = 600;

let state = null;
let frames = [];
let paused = false;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function legend(id, entries) {
  const keys = entries.map(([text, colour]) => {
    const [key, swatch] = [element("span", text), element("i")];
    swatch.style.background = colour;
    key.prepend(swatch);
    return key;
  });
  byId(id).replaceChildren(...keys);
}

// A cell is its text, or its text and a class.
function table(id, headings, rows) {
  const lines = [headings, ...rows].map((cells, index) => {
    const line = element("tr");
    line.append(...cells.map((cell) => element(index ? "td" : "th", ...[cell].flat())));
    return line;
  });
  byId(id).replaceChildren(...lines);
}

const figure = (value) => (value == null ? "-" : value.toPrecision(3));
const duration = (seconds) => (seconds < 1 ? `${Math.round(seconds * 1000)} ms` : `${seconds.toFixed(1)} s`);

function begin(about) {
  frames = [];
  document.title = `${about.title} - farstate`;
  byId("title").textContent = about.title;
  byId("states").classList.toggle("many", about.states.length > 2);
  for (const id of ["states", "inputs"]) {
    byId(id).replaceChildren(...about[id].map((name) => Object.assign(element("canvas"), { role: "img", ariaLabel: name })));
  }
  byId("loop").hidden = byId("control").hidden = !about.inputs.length;
  legend("inputs-legend", Object.entries(INPUTS));
  legend("fates-legend", Object.entries(FATES));
}

// Under `run` the emulator tells what it dropped. A node on its own sees only gaps in the numbering.
function keep(frame, dt) {
  const before = frames.at(-1);
  const to = Math.max(frame.points.at(-1)?.[0] * dt || 0, before?.to ?? 0);
  const from = before?.to || (frame.points[0]?.[0] ?? 0) * dt;
  const lost = frame.dropped === null ? frame.fates.missing : frame.dropped - (before?.dropped ?? frame.dropped);
  const counts = Object.keys(FATES).map((fate) => (fate === "lost" ? lost : frame.fates[fate]) ?? 0);
  frames = [...frames.slice(1 - FRAMES_KEPT), { ...frame, from, to, counts }];
}

function showCharts({ about, summary }) {
  const shown = frames.slice(-5 * byId("span").value);
  const start = shown.find((frame) => frame.points.length)?.from ?? 0;
  const filling = frames.length > shown.length ? 0 : byId("span").value * about.speed;
  const end = Math.max(shown.at(-1)?.to ?? 0, start + about.dt, start + filling);
  const points = shown.flatMap((frame) => frame.points);
  const scripted = summary.events.flatMap((event) => [{ time: event.start }, { time: event.end ?? Infinity }]);
  const inputs = shown.flatMap((frame) => frame.inputs);
  const view = { about, frames: shown, points, inputs, range: [start, end], changes: [...summary.changes, ...scripted] };

  const keys = about.estimators.map((name, which) => [name, colourOf(which)]);
  keys.splice(1, 0, ["± 2 deviations", colourOf(0) + "33"]);
  if (about.references.some((name) => about.states.includes(name))) keys.push(["reference", REFERENCE]);
  legend("legend", points.some(([, , truth]) => truth) ? [...keys, ["truth", css("--ink")]] : keys);
  [...byId("states").children].forEach((canvas, index) => drawState(canvas, index, view));
  [...byId("inputs").children].forEach((canvas, index) => drawInput(canvas, index, view));
  drawFates(byId("fates"), view);
  const delays = shown.flatMap((frame) => frame.delays).sort((a, b) => a - b);
  drawDelays(byId("delays"), delays);
  const [median, tail] = [0.5, 0.99].map((share) => quantile(delays, share)?.toFixed(1));
  byId("quantiles").textContent = delays.length ? `median ${median}, p99 ${tail}` : "";
}

function showFigures({ about, summary, notices }) {
  const steps = `${summary.steps.toLocaleString("en")} steps of ${duration(about.dt)}`;
  Object.assign(byId("progress"), { textContent: `${steps}, ${summary.late_ticks} of them late`, className: "" });
  const estimators = Object.entries(summary.estimators).map(([name, entry]) => [
    name,
    [entry.status, entry.status === "ok" ? "good" : "bad"],
    figure(entry.rms),
    [figure(entry.recent_nis ?? entry.nis), entry.faults.noise ? "bad" : ""],
    String(entry.used),
  ]);
  table("estimators", ["Name", "Status", "RMS", "NIS", "Used"], estimators);

  if (summary.control) {
    const { cost, predicted_cost: predicted, applied, saturated } = summary.control;
    const shares = [applied, saturated].map((share) => (share == null ? "-" : `${Math.round(100 * share)}%`));
    table("costs", ["Cost", "Predicted", "Applied", "At a limit"], [[figure(cost), figure(predicted), ...shares]]);
  }

  const patience = Math.max(1 / about.dt, 10);
  const sensors = Object.entries(summary.sensors).map(([name, { age, heard, clock }]) => [
    name,
    age === null ? ["unheard", "bad"] : age > patience ? ["silent", "bad"] : ["heard", "good"],
    age === null ? "-" : duration(age * about.dt),
    String(heard ?? 0),
    clock ? `${Math.round(clock.drift_ppm)} ppm` : "-",
  ]);
  table("sensors", ["Name", "Status", "Age", "Packets", "Drift"], sensors);
  byId("warnings").hidden = !notices.length;
  byId("notices").replaceChildren(...notices.map((text) => element("li", text)));
  updateControls(about, summary.changes);
}

function draw() {
  if (state?.summary && !paused) showCharts(state);
}

async function poll() {
  let news;
  try {
    news = await (await fetch(`state?since=${state?.count ?? 0}`)).json();
  } catch {
    Object.assign(byId("progress"), { textContent: "the run has ended, or cannot be reached; see its terminal", className: "ended" });
    return setTimeout(poll, 1000);
  }
  setTimeout(poll, 200);
  if (news.about.run !== state?.about.run) begin(news.about);
  state = news;
  news.frames.forEach((frame) => keep(frame, news.about.dt));
  if (news.summary) showFigures(news);
  draw();
}

byId("pause").onclick = (event) => event.target.setAttribute("aria-pressed", (paused = !paused));
byId("span").onchange = window.onresize = draw;
poll();
