// The panel with the decoded movement: a track for one dimension, a plane, or a row for each of many.

import { drawAxes } from "./axes.js";
import { surface } from "./canvas.js";
import { byId, fill, make, number, setText } from "./dom.js";
import { drawPlane } from "./plane.js";
import { HISTORY_S, drawTrack } from "./track.js";

const STATES = ["STOP", "INIT", "EARLY", "STEADY", "EXIT"];

let history = [];
let seen = []; // the least and the most of each coordinate
let fromCanvas = () => null;

export const pointAt = (x, y) => fromCanvas(x, y);

export function forgetScene() {
  [history, seen] = [[], []];
}

export function showScene(motion, { status, performance: scores }) {
  const { pos, vel, shadow, task, p_move } = motion;
  if (pos.length !== seen.length) forgetScene();
  const t_s = performance.now() / 1000;
  const hand = scores ? { hand: task.position, handVel: task.velocity } : {};
  history = history.filter((sample) => t_s - sample.t_s < HISTORY_S);
  history.push({ t_s, pos, vel, shadow, p_move, target: task.target, radius: task.target_radius, ...hand });
  seen = pos.map((value, d) => {
    const values = [value, task.target?.[d] ?? value, hand.hand?.[d] ?? value, ...(seen[d] ?? [])];
    return [Math.min(...values), Math.max(...values)];
  });

  const units = status.units || "units";
  const steers = status.model?.decoder === "steering";
  const hasGait = pos.length === 1 ? Boolean(status.model?.decoder.startsWith("cycling")) : steers;
  const asRows = pos.length > 3 || steers;
  const scene = { status, units, task: scores?.task, keys: scores?.keys, history, seen, hasGait };
  fromCanvas = (asRows ? drawAxes : pos.length === 1 ? drawTrack : drawPlane)(surface(byId("scene")), scene);

  const span = seen[0][1] - seen[0][0];
  const digits = span > 0 && span < 1 && !["cm", "cycles"].includes(units) ? 3 : 1;
  setText("scene-title", asRows ? "Dimensions" : pos.length === 1 ? "Track" : "Cursor");
  for (const id of ["position", "speed"]) byId(id).parentElement.hidden = asRows;
  byId("click").hidden = !status.model?.click;
  setText("p-click", motion.idle ? "idle" : number(motion.p_click, 2));
  setText("clicks", number(motion.clicks));
  setText("position", `${pos.map((value) => number(value, digits)).join(", ")} ${units}`);
  setText("speed", `${number(Math.hypot(...vel), digits)} ${units}/s`);
  setText("live-name", status.model ? `${status.model.decoder}, live` : "no model");
  setText("shadow-name", shadow ? `${shadow.decoder}, shadow` : "");
  byId("shadow-key").hidden = !shadow;
  byId("hand-key").hidden = asRows || !(pos.length === 1 ? hand.handVel : hand.hand);
  byId("hand-key").classList.toggle("as-line", pos.length === 1);
  byId("gait").hidden = byId("states").hidden = !hasGait;
  if (!hasGait) return;
  setText("p-move", number(p_move, 2));
  fill("states", STATES.map((name, state) => [name, state === motion.decoder_state]),
    ([name, current]) => make("li", { "aria-current": current }, name));
}
