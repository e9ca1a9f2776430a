// The pedalling tasks, from above. The subject stays in the middle and faces up.

import { COLOR, dot, line } from "./canvas.js";
import { drawOutcome } from "./outcome.js";

// The centre line around the subject, as [ahead, left, direction] at each step along it.
function centreLine({ bends, step, aside }) {
  const middle = bends.length / 2;
  const walk = (sign, directions) => {
    let [ahead, left] = [0, -aside];
    return directions.map((direction) => {
      ahead += sign * step * Math.cos(direction);
      left += sign * step * Math.sin(direction);
      return [ahead, left, direction];
    });
  };
  const behind = walk(-1, bends.slice(0, middle).reverse()).reverse();
  return [...behind, [0, -aside, 0], ...walk(1, bends.slice(middle))];
}

export function drawRoad({ pen, width, height }, scene, { outcome }) {
  const { place, target, step, askew, half_width, window } = scene;
  const points = centreLine(scene);
  const reach = (step * (points.length - 1)) / 2;
  const scale = height / (1.5 * reach);
  const [cos, sin] = [Math.cos(askew), Math.sin(askew)];

  // The point that lies so far along the road from the subject, and so far to its left.
  function at(along, offset = 0) {
    const index = Math.min(Math.max((along + reach) / step, 0), points.length - 1.001);
    const [a, b, share] = [points[Math.floor(index)], points[Math.floor(index) + 1], index % 1];
    const [x, y, direction] = a.map((value, i) => value + share * (b[i] - value));
    const [ahead, left] = [x - offset * Math.sin(direction), y + offset * Math.cos(direction)];
    return [width / 2 - scale * (left * cos - ahead * sin), height / 2 - scale * (ahead * cos + left * sin)];
  }

  line(pen, points.map((_, i) => at(i * step - reach)), COLOR.panel, 2 * half_width * scale);
  for (let mark = Math.ceil(place - reach); mark < place + reach; mark++) {
    line(pen, [at(mark - place, -half_width), at(mark - place, half_width)], COLOR.line, 2);
  }
  if (target !== null) {
    const along = Math.min(Math.max(target - place, -0.65 * reach), 0.65 * reach); // kept in view
    pen.globalAlpha = along === target - place ? 0.8 : 0.3;
    line(pen, [at(along, -half_width), at(along, half_width)], COLOR.ok, window * scale);
    pen.globalAlpha = 1;
  }
  dot(pen, [width / 2, height / 2], 0.25 * scale, COLOR.shadow);
  line(pen, [[width / 2, height / 2], [width / 2, height / 2 - 0.6 * scale]], COLOR.shadow, 0.1 * scale);
  if (outcome) drawOutcome(pen, [width / 2, height / 2], 0.9 * scale, outcome);
  return scale;
}
