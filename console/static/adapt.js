// Adaptation: its method, freezing it and going back, and the drift score.

import { byId, fill, make, number, setText } from "./dom.js";
import { act } from "./link.js";

const METHODS = ["off", "auto", "normalize", "bias", "stabilize", "retrospective", "supervised"];

let frozen = false;

export function showAdaptation({ status: { adapt, drift } }) {
  const select = byId("adapt");
  fill("adapt", [...new Set([...METHODS, adapt.method])], (name) => make("option", {}, name));
  if (document.activeElement !== select) select.value = adapt.method;
  const off = adapt.state === "off";
  frozen = byId("freeze").ariaPressed = adapt.state === "frozen";
  setText("freeze", frozen ? "Resume" : "Freeze");
  byId("freeze").disabled = byId("revert").disabled = off;
  setText("drift", number(drift, 2));
  const moved = adapt.moved.length ? `, ${adapt.moved.length} channels moved` : "";
  setText("adapt-state", off ? "" : `${adapt.state}, ${number(adapt.updates)} updates${moved}`);
}

byId("adapt").onchange = async ({ target }) => {
  await act("set", { values: { adapt: target.value } });
  target.blur();
};
byId("freeze").onclick = () => act("adapt", { action: frozen ? "resume" : "freeze" });
byId("revert").onclick = () => act("adapt", { action: "revert" });
