// The cursor tasks and the arm. Each function returns the pixels in a centimetre.

import { COLOR, box, dot, label, line, outline } from "./canvas.js";
import { drawOutcome } from "./outcome.js";

const LABELS = { " ": "space", "\b": "delete" };
const CURSOR_CM = 0.4; // its radius, unless that would hide a target

const square = ([x, y], half) => [[x - half, y - half], [x + half, y + half]];

function arc(pen, [x, y], radius, share, color, width) {
  pen.beginPath();
  pen.arc(x, y, radius, -Math.PI / 2, 2 * Math.PI * Math.min(share, 1) - Math.PI / 2);
  Object.assign(pen, { strokeStyle: color, lineWidth: width });
  pen.stroke();
}

// Each key's middle and label, from the top left.
function keysOf({ side, window, labels = [] }) {
  const middle = (side - 1) / 2;
  return labels.flatMap((letters, row) =>
    [...letters].map((letter, column) => [window * (column - middle), window * (middle - row), letter]));
}

// One square and the gaps in it, since there may be thousands of keys.
function drawGrid(pen, middle, side, half) {
  const [[left, top], [right, bottom]] = square(middle, side * half);
  const gap = Math.min(1.5, 0.08 * half);
  box(pen, [left, top], [right, bottom], COLOR.panel);
  for (let n = 1; n < side; n++) {
    const offset = 2 * half * n;
    box(pen, [left + offset - gap, top], [left + offset + gap, bottom], COLOR.page);
    box(pen, [left, top + offset - gap], [right, top + offset + gap], COLOR.page);
  }
}

export function drawPlane({ pen, width, height, rem }, scene, { outcome, cue }) {
  const { bounds, cursor, target, under, dwelt, idle, opens_at } = scene;
  const scale = Math.min(width / bounds[0], height / bounds[1]) / 2.06;
  const at = ([x, y]) => [width / 2 + scale * x, height / 2 - scale * y];
  const half = (scale * scene.window) / 2;
  if (scene.side) drawGrid(pen, at([0, 0]), scene.side, half);
  if (target[0] !== null) {
    const opacity = scene.window < 2 ? 0.9 : 0.55; // a small one is harder to find
    box(pen, ...square(at(target), half), cue ? COLOR.warn : COLOR.ok, opacity);
  }
  for (const key of keysOf(scene)) {
    pen.font = `${(key[2] in LABELS ? 0.5 : 1.1) * half}px sans-serif`;
    label(pen, LABELS[key[2]] ?? key[2], ...at(key), "center", opens_at ? COLOR.line : COLOR.text);
  }
  if (opens_at) box(pen, ...square(at(opens_at), half), COLOR.ok, 0.7);
  if (under) outline(pen, ...square(at(under), half), COLOR.text, Math.min(2, 0.12 * half));
  if (outcome) drawOutcome(pen, at(outcome.place), Math.min(Math.max(half, scale), 2 * scale), outcome);
  if (cue) {
    const [x, y] = at(target);
    pen.font = `bold ${1.2 * rem}px sans-serif`;
    label(pen, cue, x, y + (target[1] > bounds[1] / 2 ? 1 : -1) * (half + rem), "center", COLOR.warn);
  }
  const radius = Math.min(CURSOR_CM * scale, 0.4 * half);
  dot(pen, at(cursor), 1.25 * radius, COLOR.page);
  dot(pen, at(cursor), radius, idle ? COLOR.quiet : COLOR.shadow);
  const ring = half < scale ? Math.max(1.7 * half, 0.7 * scale) : 0.7 * scale; // clear of a small key
  if (half < scale) arc(pen, at(cursor), ring, 1, COLOR.shadow, 1); // or so small a dot gets lost
  if (dwelt > 0) arc(pen, at(cursor), ring, dwelt, COLOR.shadow, 0.15 * scale);
  return scale;
}

// Where the two views and the grip go, in half sides of a view from the middle of the screen.
const SIDE_BY_SIDE = { size: [5.6, 2.5], front: [-1.6, 0], above: [0.55, 0], grip: [2.15, 0] };
const STACKED = { size: [3.2, 4.8], front: [-0.5, -1.25], above: [-0.5, 1.1], grip: [1.08, -0.07] };

// A view from the front, one from above, and the grip as two fingers.
export function drawSpace({ pen, width, height, rem }, { bounds, cursor, target, dwelt, window }, { outcome }) {
  const sideIn = ({ size }) => Math.min(width / size[0], height / size[1]);
  const layout = sideIn(STACKED) > sideIn(SIDE_BY_SIDE) ? STACKED : SIDE_BY_SIDE;
  const side = sideIn(layout);
  const scale = side / bounds[0];
  const half = (scale * window) / 2;
  const middleOf = ([x, y]) => [width / 2 + x * side, height / 2 + y * side];
  const hasTarget = target[0] !== null;
  for (const [title, up, place] of [["From the front", 1, layout.front], ["From above", 2, layout.above]]) {
    const centre = middleOf(place);
    const at = (point) => [centre[0] + scale * point[0], centre[1] - scale * point[up]];
    box(pen, ...square(centre, side), COLOR.panel);
    label(pen, title, centre[0], centre[1] + side + 0.8 * rem);
    if (hasTarget) box(pen, ...square(at(target), half), COLOR.ok, 0.55);
    if (outcome) drawOutcome(pen, at(outcome.place), half, outcome);
    dot(pen, at(cursor), 0.5 * scale, COLOR.shadow);
    if (dwelt > 0) arc(pen, at(cursor), 0.9 * scale, dwelt, COLOR.shadow, 0.2 * scale);
  }
  const [x, middle] = middleOf(layout.grip);
  const reach = 0.35 * side;
  label(pen, "Grip", x, middle + side + 0.8 * rem);
  for (const sign of [-1, 1]) {
    const y = (grip) => middle + sign * scale * (grip + bounds[3] + 0.5);
    if (hasTarget) box(pen, [x - reach, y(target[3]) - half], [x + reach, y(target[3]) + half], COLOR.ok, 0.55);
    line(pen, [[x - reach, y(cursor[3])], [x + reach, y(cursor[3])]], COLOR.shadow, 0.6 * scale);
  }
  return scale;
}
