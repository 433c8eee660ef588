// The four kinds of chart, each from the frames that are in view.

import { Plot, css } from "./plot.js";

const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
export const colourOf = (estimator) => COLOURS[estimator % COLOURS.length];
export const FATES = { "on time": "#0072b2", "late, and used": "#56b4e9", rejected: "#e69f00", lost: "#b2182b" };

export const INPUTS = { commanded: "#e69f00", applied: "#0072b2" };
export const REFERENCE = "#009e73";

const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
export const quantile = (sorted, share) => sorted[Math.min(Math.floor(share * sorted.length), sorted.length - 1)];

export function drawState(canvas, state, { about, points, inputs, range, changes }) {
  const times = points.map(([step]) => step * about.dt);
  const truth = points.map(([, , known]) => known?.[state] ?? null);
  const means = about.estimators.map((_, which) => points.map(([, each]) => each[which][0][state]));
  const widths = points.map(([, each]) => 2 * each[0][1][state]);

  // The scale follows the usual band, or an outage would flatten all else.
  const usual = quantile([...widths].sort((a, b) => a - b), 0.8) ?? 1;
  const place = about.references.indexOf(about.states[state]);
  const wanted = inputs.map(([, , , references]) => references[place] ?? null);
  const values = [...truth, ...wanted, ...means.flat()].filter((value) => value !== null);
  const [low, high] = values.length ? [least(values), most(values)] : [0, 0];
  const margin = usual + (high - low) / 20 || 1;
  const plot = new Plot(canvas, range, [low - margin, high + margin], " s");

  const edge = (sign) => means[0].map((mean, index) => mean + sign * Math.min(widths[index], 4 * (high - low + margin)));
  plot.band(times, edge(-1), edge(1), colourOf(0) + "33");
  for (let which = means.length - 1; which >= 0; which--) plot.line(times, means[which], colourOf(which), 1.4);
  plot.line(times, truth, css("--ink"), 0.9);
  plot.line(inputs.map(([step]) => step * about.dt), wanted, REFERENCE, 1);
  changes.forEach((change) => plot.mark(change.time));
  plot.title(about.states[state]);
}

export function drawInput(canvas, input, { about, inputs, range, changes }) {
  const times = inputs.map(([step]) => step * about.dt);
  const series = [1, 2].map((column) => inputs.map((row) => row[column][input]));
  const values = [0, ...series.flat().filter((value) => value !== null)];
  const margin = (most(values) - least(values)) / 20 || 1;
  const plot = new Plot(canvas, range, [least(values) - margin, most(values) + margin], " s");
  Object.values(INPUTS).forEach((colour, which) => plot.line(times, series[which], colour, 1.2));
  changes.forEach((change) => plot.mark(change.time));
  plot.title(about.inputs[input]);
}

export function drawFates(canvas, { about, frames, range, changes }) {
  const width = about.dt * Math.ceil((range[1] - range[0]) / 20 / about.dt);
  const bars = new Map();
  for (const { from, to, counts } of frames) {
    const place = Math.floor(to / width + 1e-9);
    const bar = bars.get(place) ?? { seconds: 0, counts: counts.map(() => 0) };
    bars.set(place, { seconds: bar.seconds + to - from, counts: bar.counts.map((sum, fate) => sum + counts[fate]) });
  }
  const rates = [...bars].map(([place, bar]) => [place, bar.counts.map((n) => Math.max(n, 0) / (bar.seconds || width))]);
  const top = Math.max(most(rates.map(([, each]) => each.reduce((a, b) => a + b))), 1);
  const plot = new Plot(canvas, range, [0, 1.1 * top], " s");
  for (const [place, each] of rates) {
    let floor = 0;
    Object.values(FATES).forEach((colour, fate) => {
      plot.bar(place * width, (place + 1) * width, floor, (floor += each[fate]), colour);
    });
  }
  changes.forEach((change) => plot.mark(change.time));
}

export function drawDelays(canvas, sorted) {
  const bins = new Array(24).fill(0);
  const top = Math.max(1.15 * (quantile(sorted, 0.99) ?? 0), 1);
  for (const delay of sorted) bins[Math.max(0, Math.min(Math.floor((delay / top) * bins.length), bins.length - 1))]++;
  const plot = new Plot(canvas, [0, top], [0, Math.max(1.1 * most(bins), 4)]);
  bins.forEach((count, bin) => plot.bar((bin * top) / bins.length, ((bin + 1) * top) / bins.length, 0, count, COLOURS[0]));
}
