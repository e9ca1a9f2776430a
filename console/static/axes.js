// Dimensions that make no plane: a row for each, with its name, position, target and velocity.

import { COLOR, box, diamond, dot, label, line, outline } from "./canvas.js";
import { number } from "./dom.js";

export function drawAxes({ pen, width, height, rem }, { status, history, seen }) {
  const { pos, vel, target, shadow } = history.at(-1);
  const [left, right] = [8 * rem, width - 9 * rem];
  const pitch = Math.min(height / (pos.length + 0.5), 4 * rem);
  pos.forEach((place, d) => {
    const y = (height - pitch * (pos.length - 1)) / 2 + pitch * d;
    const [low, high] = [status.output.low?.[d] ?? seen[d][0], status.output.high?.[d] ?? seen[d][1]];
    const across = (value) =>
      left + (right - left) * (high > low ? Math.min(Math.max((value - low) / (high - low), 0), 1) : 0.5);
    const size = Math.min(0.5 * rem, 0.35 * pitch);
    label(pen, (status.model?.dim_names[d] ?? `dim ${d}`).slice(0, 14), left - rem, y, "right", COLOR.text);
    line(pen, [[left, y], [right, y]], COLOR.line, 2);
    if (target?.length === pos.length) {
      const window = [[across(target[d]) - 1.4 * size, y - 1.4 * size], [across(target[d]) + 1.4 * size, y + 1.4 * size]];
      box(pen, ...window, COLOR.ok, 0.18);
      outline(pen, ...window, COLOR.ok, 2);
    }
    if (shadow?.pos.length === pos.length) diamond(pen, [across(shadow.pos[d]), y], size, COLOR.shadow);
    dot(pen, [across(place), y], size, COLOR.cursor);
    label(pen, number(place, 2), right + 4 * rem, y, "right", COLOR.text);
    label(pen, `${number(vel[d], 2)}/s`, width - 0.4 * rem, y, "right");
  });
  return () => null;
}
