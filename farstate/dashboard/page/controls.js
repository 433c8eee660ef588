// The controls of the link. They show what the emulator has really done, unless the user is moving one.

const byId = (id) => document.getElementById(id);
const AS_GIVEN = { loss: null, delay: null, cut: false };
const SETTLING = 1500; // ms for which our own change outranks what the server reports

let wanted = AS_GIVEN;
let touched = -Infinity;
let dt = 1;

function show() {
  const delay = wanted.delay === null ? null : Number((wanted.delay * 1000).toPrecision(4));
  byId("loss-value").value = wanted.loss === null ? "as in the scenario" : `${Math.round(wanted.loss * 100)}%`;
  byId("delay-value").value = delay === null ? "as in the scenario" : `${delay} ms`;
  byId("loss").value = (wanted.loss ?? 0) * 100;
  byId("delay").value = (wanted.delay ?? 0) / dt;
  for (const key of ["loss", "delay"]) byId(key).classList.toggle("unset", wanted[key] === null);
  byId("cut").setAttribute("aria-pressed", wanted.cut);
  byId("cut").textContent = wanted.cut ? "Restore the link" : "Cut the link";
}

function choose(change) {
  wanted = { ...wanted, ...change };
  touched = performance.now();
  show();
}

function send(change = {}) {
  choose(change);
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(wanted) };
  fetch("link", request).catch(() => {}); // if it fails, the controls fall back to what is reported
}

byId("loss").oninput = (event) => choose({ loss: event.target.value / 100 });
byId("delay").oninput = (event) => choose({ delay: Math.min(event.target.value * dt, 60) });
byId("loss").onchange = byId("delay").onchange = () => send();
byId("cut").onclick = () => send({ cut: !wanted.cut });
byId("reset").onclick = () => send(AS_GIVEN);

export function updateControls(about, changes) {
  dt = about.dt;
  byId("controls").hidden = !about.controls;
  if (performance.now() - touched < SETTLING || document.querySelector("input:active")) return;
  const { loss, delay, cut } = changes.at(-1) ?? AS_GIVEN;
  wanted = { loss, delay, cut };
  show();
}
