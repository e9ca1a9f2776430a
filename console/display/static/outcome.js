// How a trial ended: a tick or a cross, which fades. The shapes tell them apart without colour.

import { COLOR, line } from "./canvas.js";

const TICK = [[[-0.6, 0], [-0.2, 0.45], [0.6, -0.5]]];
const CROSS = [[[-0.5, -0.5], [0.5, 0.5]], [[-0.5, 0.5], [0.5, -0.5]]];

export function drawOutcome(pen, [x, y], half, { good, opacity }) {
  const strokes = (good ? TICK : CROSS).map((points) => points.map(([dx, dy]) => [x + half * dx, y + half * dy]));
  pen.save();
  Object.assign(pen, { globalAlpha: opacity, lineCap: "round" });
  for (const points of strokes) line(pen, points, COLOR.page, 0.28 * half);
  for (const points of strokes) line(pen, points, good ? COLOR.ok : COLOR.bad, 0.18 * half);
  pen.restore();
}
