// Adaptation: its method, freezing it and going back, and the drift score.

import { byId, fill, make, number, setText } from "./dom.js";
import { act } from "./link.js";

const METHODS = ["off", "auto", "normalize", "bias", "stabilize", "retrospective", "supervised"];

let frozen = false;
let method = null; // in force

// A choice in the box is only applied with its button, since an arrow key changes it too.
function showChoice() {
  const differs = byId("adapt").value !== method;
  byId("apply").hidden = !differs;
  byId("freeze").hidden = byId("revert").hidden = differs;
}

function dropChoice() {
  if (method === null) return;
  byId("adapt").value = method;
  showChoice();
}

function inWords({ method, state, updates, moved }, model) {
  const words = state === "off" ? [] : [`${method}, ${state}`];
  if (model && (updates || state !== "off")) {
    words.push(`${number(updates)} ${updates === 1 ? "update" : "updates"} in force for ${model.decoder}`);
  }
  if (moved.length) words.push(`${moved.length} channels moved`);
  return words.join(", ");
}

export function showAdaptation({ status: { adapt, drift, verdict, model } }) {
  fill("adapt", [...new Set([...METHODS, adapt.method])], (name) => make("option", {}, name));
  if (adapt.method !== method) {
    method = adapt.method;
    dropChoice();
  }
  frozen = byId("freeze").ariaPressed = adapt.state === "frozen";
  setText("freeze", frozen ? "Resume" : "Freeze");
  byId("freeze").disabled = byId("revert").disabled = adapt.state === "off";
  setText("drift", verdict ? `${number(drift, 2)}, ${verdict}` : number(drift, 2));
  setText("adapt-state", inWords(adapt, model));
}

byId("adapt").onchange = showChoice;
byId("apply").onclick = async () => {
  if (!(await act("set", { values: { adapt: byId("adapt").value } }))) dropChoice();
};
for (const type of ["pointerdown", "focusin"]) {
  addEventListener(type, ({ target }) => byId("adaptation").contains(target) || dropChoice());
}
byId("freeze").onclick = () => act("adapt", { action: frozen ? "resume" : "freeze" });
byId("revert").onclick = () => act("adapt", { action: "revert" });
