// Start, pause, and the settings that the daemon holds.

import { byId, number, setText } from "./dom.js";
import { Queue, act, send } from "./link.js";

const SLIDERS = {
  gain: (value) => `${number(value, 2)} ×`,
  assist: (value) => `${number(100 * value)} %`,
};
const SETTLE_MS = 600; // until a report has the value that was just set
const USUAL_TOP_GAIN = 3;

// A control follows the daemon, except while the operator has it.
const heldUntil = { gain: 0, assist: 0, "remove-bad": 0 };
const queues = { gain: new Queue(), assist: new Queue(), "remove-bad": new Queue() };
const switching = new Queue();
const isFree = (id) => !queues[id].busy && performance.now() > heldUntil[id];

async function change(id, values) {
  const done = await queues[id].send("set", { values });
  heldUntil[id] = done ? performance.now() + SETTLE_MS : 0;
}

// A slider that cannot reach the gain in force would jump to its end at the first touch.
function widenGain(gain) {
  const slider = byId("gain");
  const least = document.activeElement === slider ? Number(slider.max) : USUAL_TOP_GAIN;
  slider.max = Math.max(least, Math.ceil(gain));
}

// It never waits. Behind a Start that is under way, it is sent again afterwards.
function pause() {
  if (switching.busy) send("pause");
  switching.send("pause");
}

export function showOutput({ status }) {
  for (const [name, inWords] of Object.entries(SLIDERS)) {
    if (!isFree(name) || byId(name).matches(":active")) continue;
    if (name === "gain") widenGain(status.output.gain);
    byId(name).value = status.output[name];
    setText(`${name}-value`, inWords(status.output[name]));
  }
  if (isFree("remove-bad")) byId("remove-bad").checked = status.channel_health.remove_bad;
  byId("start").disabled = !status.paused && status.state !== "fault";
}

for (const [name, inWords] of Object.entries(SLIDERS)) {
  const slider = byId(name);
  slider.oninput = () => {
    heldUntil[name] = performance.now() + SETTLE_MS;
    setText(`${name}-value`, inWords(slider.valueAsNumber));
  };
  slider.onchange = () => change(name, { [name]: slider.valueAsNumber });
}
byId("remove-bad").onchange = ({ target }) => change("remove-bad", { remove_bad: target.checked });
for (const button of document.querySelectorAll("[data-op]")) {
  button.onclick = () => act(button.dataset.op);
}
byId("start").onclick = () => switching.send("start");
byId("pause").onclick = pause;

// An open list takes the press of Esc for itself, and the page sees only the release.
let sawEscape = false;
addEventListener("keydown", ({ key, repeat }) => {
  if (key !== "Escape") return;
  if (!repeat) pause();
  sawEscape = true;
});
addEventListener("keyup", ({ key }) => {
  if (key !== "Escape") return;
  if (!sawEscape) pause();
  sawEscape = false;
});
