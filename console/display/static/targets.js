// The cursor tasks and the arm. Each function returns the pixels in a centimetre.

import { COLOR, box, dot, label, line, outline } from "./canvas.js";

const LABELS = { " ": "space", "\b": "delete" };

const square = ([x, y], half) => [[x - half, y - half], [x + half, y + half]];

function arc(pen, [x, y], radius, share, color, width) {
  pen.beginPath();
  pen.arc(x, y, radius, -Math.PI / 2, 2 * Math.PI * Math.min(share, 1) - Math.PI / 2);
  Object.assign(pen, { strokeStyle: color, lineWidth: width });
  pen.stroke();
}

export function drawPlane({ pen, width, height }, scene) {
  const { bounds, cursor, target, keys = [], under, cue, dwelt, idle } = scene;
  const scale = Math.min(width / bounds[0], height / bounds[1]) / 2.06;
  const at = ([x, y]) => [width / 2 + scale * x, height / 2 - scale * y];
  const half = (scale * scene.window) / 2;
  for (const key of keys) box(pen, ...square(at(key), half - 1.5), COLOR.panel);
  if (target[0] !== null) box(pen, ...square(at(target), half), cue ? COLOR.warn : COLOR.ok, 0.55);
  for (const key of keys) {
    pen.font = `${(key[2] in LABELS ? 0.5 : 1.1) * half}px sans-serif`;
    label(pen, LABELS[key[2]] ?? key[2], ...at(key), "center", COLOR.text);
  }
  if (under) outline(pen, ...square(at(under), half), COLOR.text, 2);
  dot(pen, at(cursor), 0.5 * scale, COLOR.page);
  dot(pen, at(cursor), 0.4 * scale, idle ? COLOR.quiet : COLOR.shadow);
  if (dwelt > 0) arc(pen, at(cursor), 0.7 * scale, dwelt, COLOR.shadow, 0.15 * scale);
  return scale;
}

// A view from the front, one from above, and the grip as two fingers.
export function drawSpace({ pen, width, height, rem }, { bounds, cursor, target, dwelt, window }) {
  const scale = Math.min(width / (5.6 * bounds[0]), height / (2.5 * bounds[1]));
  const [side, half] = [scale * bounds[0], (scale * window) / 2];
  for (const [title, up, middle] of [["From the front", 1, -1.6], ["From above", 2, 0.55]]) {
    const centre = [width / 2 + middle * side, height / 2];
    const at = (point) => [centre[0] + scale * point[0], centre[1] - scale * point[up]];
    box(pen, ...square(centre, side), COLOR.panel);
    label(pen, title, centre[0], centre[1] + side + rem);
    box(pen, ...square(at(target), half), COLOR.ok, 0.55);
    dot(pen, at(cursor), 0.5 * scale, COLOR.shadow);
    if (dwelt > 0) arc(pen, at(cursor), 0.9 * scale, dwelt, COLOR.shadow, 0.2 * scale);
  }
  const [x, reach] = [width / 2 + 2.15 * side, 0.35 * side];
  label(pen, "Grip", x, height / 2 + side + rem);
  for (const sign of [-1, 1]) {
    const y = (grip) => height / 2 + sign * scale * (grip + bounds[3] + 0.5);
    box(pen, [x - reach, y(target[3]) - half], [x + reach, y(target[3]) + half], COLOR.ok, 0.55);
    line(pen, [[x - reach, y(cursor[3])], [x + reach, y(cursor[3])]], COLOR.shadow, 0.6 * scale);
  }
  return scale;
}
