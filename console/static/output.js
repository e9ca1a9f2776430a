// Start, pause, and the settings that the daemon holds.

import { byId, number, setText } from "./dom.js";
import { act } from "./link.js";

const SLIDERS = {
  gain: (value) => `${number(value, 2)} ×`,
  assist: (value) => `${number(100 * value)} %`,
};
const SETTLE_MS = 600; // until a report has the value that was just set

// A control follows the daemon, except while the operator has it.
const heldUntil = { gain: 0, assist: 0, "remove-bad": 0 };
const isFree = (id) => performance.now() > heldUntil[id];

async function change(id, values) {
  heldUntil[id] = Infinity;
  const done = await act("set", { values });
  heldUntil[id] = done ? performance.now() + SETTLE_MS : 0;
}

export function showOutput({ status }) {
  for (const [name, inWords] of Object.entries(SLIDERS)) {
    if (!isFree(name) || byId(name).matches(":active")) continue;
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
addEventListener("keydown", ({ key, repeat }) => {
  if (key === "Escape" && !repeat) act("pause");
});
