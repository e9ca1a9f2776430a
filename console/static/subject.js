// Whose rig it is, and the operator's notes.

import { byId, fill, make } from "./dom.js";
import { act } from "./link.js";

const field = byId("subject");
let current;

const showSwitch = () => (byId("switch").disabled = !field.value.trim() || field.value === current);

export function showSubject({ status }) {
  // What the operator has typed stays until the subject changes, or the field is left empty.
  const subject = status.subject ?? "";
  if (subject !== current || (!field.value && document.activeElement !== field)) field.value = subject;
  current = subject;
  showSwitch();
  fill("subjects", status.subjects, (id) => make("option", { value: id }));
}

field.oninput = showSwitch;
byId("subject-form").onsubmit = (event) => {
  event.preventDefault();
  act("subject", { id: field.value.trim() });
};
byId("note-form").onsubmit = async (event) => {
  event.preventDefault();
  if (await act("note", { text: byId("note").value })) byId("note").value = "";
};
