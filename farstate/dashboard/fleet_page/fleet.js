// The list of streams, and one of them opened. A name is only ever set as text.

import { Plot } from "./plot.js";

const $ = (id) => document.getElementById(id);
const opened = () => new URLSearchParams(location.hash.slice(1)).get("open") ?? "";
const counts = (each) => Object.entries(each).map(([what, count]) => `${count.toLocaleString()} ${what.replaceAll("_", " ")}`).join(", ");

function element(tag, content, properties = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...[content].flat());
  return made;
}

function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Number((seconds / size).toPrecision(2))} ${unit}`;
}

function list({ worst, states, dt, found }) {
  const heading = element("tr", ["Stream", "Status", "Last reading", ...states, "Notes"].map((text) => element("th", text)));
  const rows = worst.map(({ name, status, age, x, notes }) =>
    element("tr", [
      element("td", element("a", name, { href: "#" + new URLSearchParams({ open: name }) })),
      element("td", status, { className: status === "ok" ? "good" : "bad" }),
      element("td", age === null ? "none" : `${span(age * dt)} ago`),
      ...states.map((_, index) => element("td", x ? x[index].toPrecision(4) : "")),
      element("td", notes.length ? String(notes.length) : "", { title: notes.join("\n") }),
    ]),
  );
  $("streams").replaceChildren(heading, ...rows);
  $("shown").textContent = found > worst.length ? `the worst ${worst.length} of ${found.toLocaleString()}` : "worst first";
}

function detail({ opened: stream, states, dt }) {
  $("opened").hidden = !stream;
  if (!stream) return;
  $("name").textContent = stream.name;
  $("fates").textContent = counts(stream.fates) + (stream.nis === null ? "" : `; NIS ${stream.nis.toFixed(2)}`);
  $("notes").replaceChildren(...stream.notes.map((note) => element("li", note)));
  $("charts").replaceChildren(...(stream.points.length > 1 ? states.map(() => element("canvas", [])) : []));
  const times = stream.points.map(([step]) => step * dt);
  [...$("charts").children].forEach((canvas, index) => {
    const edge = (sign) => stream.points.map(([, x, std]) => x[index] + 2 * sign * std[index]);
    const plot = new Plot(canvas, [times[0], times.at(-1)], [Math.min(...edge(-1.5)), Math.max(...edge(1.5)) + 1e-12], " s");
    plot.band(times, edge(-1), edge(1), "#0072b233");
    plot.line(times, edge(0), "#0072b2", 1.4);
    plot.title(states[index]);
  });
}

async function refresh() {
  try {
    const fleet = await (await fetch("streams?" + new URLSearchParams({ search: $("search").value, open: opened() }))).json();
    $("title").textContent = fleet.title;
    Object.assign($("progress"), { className: "", textContent: `${counts(fleet.statuses) || "no streams yet"}. Readings: ${counts(fleet.fates) || "none"}.` });
    $("warnings").hidden = !fleet.warnings.length;
    $("notices").replaceChildren(...fleet.warnings.slice(-10).map((text) => element("li", text)));
    list(fleet);
    detail(fleet);
  } catch {
    Object.assign($("progress"), { className: "ended", textContent: "The fleet does not answer. This is the last that it told." });
  }
}

$("search").addEventListener("input", refresh);
addEventListener("hashchange", refresh);
setInterval(refresh, 2000);
refresh();
