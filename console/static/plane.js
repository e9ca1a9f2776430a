// The cursor, its target and its trail, seen from above. A third dimension is left out.

import { COLOR, box, cross, diamond, dot, label, line, outline, roundUp, tickText, ticks } from "./canvas.js";

const TRAIL_S = 1.5;
const GRID_CM = 24;
const MOST_KEYS = 48; // along a side

// The output's bounds or, where it has none, a round range that holds all seen so far.
function range({ output, model }, seen, dimension) {
  const [low, high] = [output.low?.[dimension], output.high?.[dimension]];
  if (low != null && high != null && high > low) return [low, high];
  // No less than half a second at top speed, or noise at rest would fill the view.
  const span = Math.max((model?.peak_speed ?? 0) / 2, ...seen.map(([a, b]) => b - a)) || 1;
  const middle = (seen[dimension][0] + seen[dimension][1]) / 2;
  const reach = Math.max((model?.peak_speed ?? 0) / 4, middle - seen[dimension][0]);
  const [least, most, step] = [middle - reach, middle + reach, roundUp(span) / 5];
  return [step * (Math.floor(least / step) - 1), step * (Math.ceil(most / step) + 1)];
}

// Returns the map from a point on the canvas to one in the workspace.
export function drawPlane({ pen, width, height, rem }, { status, units, task, keys, history, seen }) {
  const [[left, right], [bottom, top]] = [range(status, seen, 0), range(status, seen, 1)];
  const room = [width - 4.6 * rem, height - 2 * rem];
  const scale = Math.min(room[0] / (right - left), room[1] / (top - bottom));
  const x0 = 3.2 * rem + (room[0] - scale * (right - left)) / 2;
  const y0 = 0.5 * rem + (room[1] - scale * (top - bottom)) / 2;
  const at = ([x, y]) => [x0 + scale * (x - left), y0 + scale * (top - y)];
  const corners = [at([left, top]), at([right, bottom])];

  box(pen, ...corners, COLOR.page);
  const step = roundUp((3.5 * rem) / scale);
  const xTicks = ticks(left, right, step);
  for (const x of xTicks) {
    const [across, down] = at([x, bottom]);
    line(pen, [[across, down], [across, down + 4]], COLOR.quiet);
    const last = x === xTicks.at(-1);
    label(pen, `${tickText(x)}${last ? ` ${units}` : ""}`, across - (last ? 4 : 0), down + rem);
  }
  for (const y of ticks(bottom, top, step)) {
    const [across, down] = at([left, y]);
    line(pen, [[across, down], [across - 4, down]], COLOR.quiet);
    label(pen, tickText(y), across - 7, down, "right");
  }
  label(pen, units, x0 + 6, y0 + 0.8 * rem, "left");
  outline(pen, ...corners, COLOR.line);

  pen.save();
  pen.beginPath();
  pen.rect(x0 - rem / 2, y0 - rem / 2, scale * (right - left) + rem, scale * (top - bottom) + rem);
  pen.clip();
  if (task === "grid" || task === "keyboard") drawKeys(pen, at, Math.sqrt(keys));
  const now = history.at(-1);
  if (now.target?.length > 1) {
    const [x, y] = at(now.target);
    const half = now.radius ? scale * now.radius : 0.7 * rem;
    const window = [[x - half, y - half], [x + half, y + half]];
    box(pen, ...window, COLOR.ok, 0.18);
    outline(pen, ...window, COLOR.ok, 2);
  }
  const trail = history.filter(({ t_s }) => now.t_s - t_s < TRAIL_S);
  if (now.shadow?.pos.length > 1) {
    const path = trail.filter(({ shadow }) => shadow).map(({ shadow }) => at(shadow.pos));
    line(pen, path, COLOR.shadow, 1, [3, 4]);
    diamond(pen, at(now.shadow.pos), 0.55 * rem, COLOR.shadow);
  }
  if (now.hand?.length > 1) cross(pen, at(now.hand), 0.5 * rem, COLOR.text);
  trail.slice(1).forEach(({ pos, t_s }, index) => {
    pen.globalAlpha = 1 - (now.t_s - t_s) / TRAIL_S;
    line(pen, [at(trail[index].pos), at(pos)], COLOR.cursor, 2);
  });
  pen.globalAlpha = 1;
  dot(pen, at(now.pos), 0.5 * rem, COLOR.cursor);
  pen.restore();

  const within = (value, low, high) => Math.min(Math.max(value, low), high);
  return (x, y) => [
    within(left + (x - x0) / scale, left, right),
    within(top - (y - y0) / scale, bottom, top),
  ];
}

function drawKeys(pen, at, side) {
  // A lab's own task of that name may have any number of keys, in another layout.
  if (!Number.isInteger(side) || side > MOST_KEYS) return;
  const edge = GRID_CM / 2;
  for (let index = 0; index <= side; index++) {
    const place = (index * GRID_CM) / side - edge;
    line(pen, [at([place, -edge]), at([place, edge])], COLOR.line);
    line(pen, [at([-edge, place]), at([edge, place])], COLOR.line);
  }
}
