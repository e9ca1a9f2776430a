// The state, the verdicts, the task's scores and the details of the rig.

import { byId, fill, fillFigures, make, number, setText } from "./dom.js";

const PARTS = ["source", "array", "decoder", "timing", "recorder"];
const STATES = {
  running: ["ok", "▶ Running"],
  paused: ["warn", "❚❚ Paused"],
  stale: ["bad", "✕ No input"],
  held: ["bad", "✕ Held"],
  fault: ["bad", "✕ Fault"],
};

function whyHeld(headline, { paused_by, model }) {
  if (paused_by) return `${headline === "paused" ? "by" : "and paused by"} the ${paused_by}`;
  return headline === "paused" && !model ? "no model is loaded" : "";
}

// A hidden tab asks for no readings, so its title cannot know the state.
function showTitle() {
  const title = document.hidden ? "spikeloop console" : `${byId("state").textContent} · spikeloop`;
  if (document.title !== title) document.title = title;
}

document.addEventListener("visibilitychange", showTitle);

export function showState(level, text, checks = {}, cause = "") {
  byId("state").dataset.level = level;
  setText("state", text);
  setText("state-cause", cause);
  showTitle();
  const parts = PARTS.map((name) => ({ name, level: "off", text: "unknown", ...checks[name] }));
  fill("checks", parts, (part) =>
    make("li", { "data-level": part.level, "data-part": part.name },
      make("b", {}, part.name), make("span", {}, part.text)));
}

export function showHealth({ status, headline, checks, performance: scores }) {
  showState(...STATES[headline], checks, whyHeld(headline, status));
  byId("simulated").hidden = !status.sources.some((source) => source.simulated);
  showScores(scores);
  fill("rig", rigDetails(status), ([name, text]) =>
    make("div", {}, make("dt", {}, name), make("dd", {}, text)));
}

function showScores(scores) {
  const { task, outcomes = [], assisted, success_rate, acquired_per_minute, bits_per_s } = scores ?? {};
  const trials = outcomes.length ? `last ${outcomes.length} trials` : "waiting for trials";
  setText("task-name", scores ? `${task ?? "unnamed"}, ${trials}${assisted ? ", with assist" : ""}` : "no task is running");
  fillFigures("scores", [
    ...(["grid", "keyboard"].includes(task) ? [{ name: "Bit rate", value: number(bits_per_s, 2), unit: "bits/s" }] : []),
    { name: "Success", value: number(success_rate && 100 * success_rate), unit: "%" },
    { name: "Acquired", value: number(acquired_per_minute, 1), unit: "targets/min" },
  ]);
  fill("outcomes", outcomes, (outcome) =>
    make("li", { "data-level": outcome === "success" ? "ok" : "bad", title: outcome }));
}

function rigDetails({ sources, recorder, realtime }) {
  const rights = { pinned: `pinned to CPU ${realtime.cpu}`, fifo: "FIFO", locked: "memory locked" };
  const lacking = { pinned: "not pinned", fifo: "no FIFO", locked: "memory not locked" };
  return [
    ...sources.map(({ driver, channels, counters, clock_jumps, error }, index) => {
      const counted = Object.entries({ clock_jumps, ...counters }).filter(([, count]) => count);
      const words = counted.map(([name, count]) => `${name.replaceAll("_", " ")} ${number(count)}`);
      return [`Source ${index + 1}`, [driver, `${channels} channels`, ...words, error].filter(Boolean).join(", ")];
    }),
    ["Session", recorder ? recorder.path.split("/").at(-1) : "not recorded"],
    ["Real time", Object.keys(rights).map((name) => (realtime[name] ? rights : lacking)[name]).join(", ")],
  ];
}
