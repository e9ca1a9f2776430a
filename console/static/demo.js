// What only the demo offers: breaking or ageing the simulated array, and steering its subject.

import { byId, setText } from "./dom.js";
import { act } from "./link.js";
import { pointAt } from "./scene.js";

const REPEAT_MS = 300; // the demo lets go of a pointer that is not repeated

let killed = false;
let day = 0;
let pointer = null;
let sent = { pointer: null, at: 0 };
let sending = false;

export function showDemo({ demo, status }) {
  byId("demo").hidden = !demo;
  if (!demo) return;
  killed = byId("kill").ariaPressed = demo.killed;
  setText("kill", killed ? "Revive the electrodes" : "Kill the ten best electrodes");
  day = demo.day;
  byId("jump").hidden = status.model?.units === "cycles"; // the cycling cortex has no days
  byId("steer").parentElement.hidden = status.model?.dims > 2 || status.model?.decoder === "steering";
  setText("jump", day ? `Jump a month (day ${day})` : "Jump a month");
}

// Called with each reading, which sets the pace.
export async function sendPointer() {
  const due = pointer !== sent.pointer || (pointer && performance.now() - sent.at > REPEAT_MS);
  if (sending || !due) return;
  [sending, sent] = [true, { pointer, at: performance.now() }];
  await act("demo", { pointer });
  sending = false;
}

byId("kill").onclick = () => act("demo", { killed: !killed });
byId("jump").onclick = () => act("demo", { day: day + 30 });
byId("steer").onchange = ({ target }) => {
  byId("scene").classList.toggle("steering", target.checked);
  pointer = null;
};
byId("scene").onpointermove = ({ offsetX, offsetY }) => {
  pointer = byId("steer").checked ? pointAt(offsetX, offsetY) : null;
};
byId("scene").onpointerleave = () => (pointer = null);
