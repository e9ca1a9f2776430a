// Recording a block, fitting to it, and choosing what is live and what is the shadow.

import { byId, fill, make, number, setText } from "./dom.js";
import { act } from "./link.js";

let recording = null;
let fitting = false;
let loading = null;

export function showModels({ status, blocks, decoders, fit, models }) {
  if (status.block !== null && status.block !== recording) byId("block").value = status.block;
  recording = status.block;
  setText("recording", recording === null ? "" : `● recording ${recording}`);
  setText("record", recording === null ? "Record" : "End");
  byId("record").ariaPressed = byId("block").disabled = recording !== null;
  fill("blocks", blocks.map(({ name }) => name), (value) => make("option", { value }));
  setText("block-size", describeBlock(blocks.find(({ name }) => name === byId("block").value)));
  if (!byId("decoder").length) {
    fill("decoder", decoders, (name) => make("option", {}, name));
    byId("decoder").value = status.model?.decoder ?? "gated";
  }
  const features = byId("features");
  features.hidden = features.labels[0].hidden = status.features !== "both";
  showFit(fit);
  showList(status, models);
  byId("promote").disabled = byId("drop-shadow").disabled = !status.shadow;
}

function describeBlock(block) {
  if (!block) return "nothing recorded today";
  const seconds = Math.round(block.seconds);
  const length = seconds < 60 ? `${seconds} s` : `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
  return `${length} today, in ${block.stretches} ${block.stretches === 1 ? "stretch" : "stretches"}`;
}

function showFit(fit) {
  fitting = fit?.state === "running";
  setText("fit", fitting ? "Cancel" : "Fit");
  const [progress, line] = [byId("fit-progress"), byId("fit-status")];
  [progress.hidden, line.hidden] = [!fitting, !fit];
  if (!fit) return;
  if (fit.total) progress.value = fit.done / fit.total;
  else progress.removeAttribute("value");
  const [level, text] = describeFit(fit);
  line.dataset.level = level;
  setText("fit-status", `${fit.decoder} on ${fit.block}: ${text}`);
}

function describeFit({ state, stage, done, total, error, held_out_r2, held_out_s, relabel }) {
  if (state === "running") return ["off", total ? `${stage}, ${done} of ${total}` : stage];
  if (state === "failed") return ["bad", error];
  if (state === "cancelled") return ["off", "cancelled"];
  const truth = relabel === "none" ? "velocity" : "intended velocity";
  if (held_out_r2 === null) return ["warn", "no score, since nothing moved at the block's end"];
  const score = `held-out R² ${number(held_out_r2, 2)} for ${truth}, last ${number(held_out_s)} s`;
  return [held_out_r2 > 0 ? "ok" : "warn", score];
}

function showList(status, models) {
  const inUse = Object.entries({ live: status.model, shadow: status.shadow }).filter(([, model]) => model);
  const unlisted = inUse
    .filter(([, { id }]) => !models.some((model) => model.id === id))
    .map(([, { id, decoder }]) => ({ id, decoder, bin_ms: status.bin_ms }));
  const isOwn = ({ id, subject }) =>
    !subject || !status.subject || subject === status.subject || inUse.some(([, model]) => model.id === id);
  const rows = [...unlisted, ...models.filter(isOwn)].map((model) => ({
    ...model,
    roles: inUse.filter(([, { id }]) => id === model.id).map(([role]) => role),
    loading,
    misfit: model.channels && model.channels !== status.channels,
    otherWidth: model.bin_ms !== status.bin_ms,
  }));
  const empty = () => make("li", { class: "aside" }, "None yet. Record a block, then fit to it.");
  const others = rows.filter(({ roles }) => !roles.length);
  const pinned = ["live", "shadow"].map((role) => rows.filter(({ roles }) => roles[0] === role));
  fill("models-in-use", pinned.flat(), makeRow);
  fill("other-models", rows.length ? others : [null], (row) => (row ? makeRow(row) : empty()));
}

function makeRow({ name, id, decoder, bin_ms, held_out_r2, roles, channels, misfit, otherWidth }) {
  const score = held_out_r2 == null ? "" : `, R² ${number(held_out_r2, 2)}`;
  let details = id ? `${decoder}, ${bin_ms} ms${score}` : "not a readable model";
  if (misfit) details = `${decoder}, for ${channels} channels`;
  if (name && name === loading) details = "loading…";
  const title = name?.replace(/\.model$/, "") ?? "loaded from elsewhere";
  const row = make("li", { "data-model": name },
    make("div", { title: name }, make("b", {}, title), make("span", { class: "aside" }, details)),
    ...roles.map((role) => make("span", { class: "tag", "data-role": role }, role)));
  if (name && id && !roles.length && !misfit) {
    row.append(loadButton(name, false), ...(otherWidth ? [] : [loadButton(name, true)]));
  }
  return row;
}

function loadButton(name, shadow) {
  const button = make("button", {}, shadow ? "Shadow" : "Load");
  button.disabled = loading !== null;
  button.onclick = async () => {
    loading = name;
    await act("load", { name, shadow });
    loading = null;
  };
  return button;
}

function withBlock(action) {
  const block = byId("block");
  if (block.reportValidity()) action(block.value);
}

byId("record").onclick = () =>
  recording === null ? withBlock((name) => act("start_block", { name })) : act("end_block");
function fit(block) {
  const features = byId("features").hidden ? null : byId("features").value;
  act("fit", { block, decoder: byId("decoder").value, features });
}

byId("fit").onclick = () => (fitting ? act("cancel_fit") : withBlock(fit));
