// One dimension: the track as it scrolls past, and the last seconds of speed and of P(moving).

import { COLOR, box, diamond, dot, label, line, outline, roundUp, tickText, ticks } from "./canvas.js";

export const HISTORY_S = 10;
const CYCLES_IN_VIEW = 8; // to either side
const WINDOW_CYCLES = 0.5;

// Returns the map from a point on the canvas to a distance ahead of the subject.
export function drawTrack(surface, { units, history, seen, hasGait }) {
  const { pen, width, height, rem } = surface;
  const now = history.at(-1);
  const [left, right] = [2.4 * rem, width - 0.8 * rem];
  const reach = units === "cycles" ? CYCLES_IN_VIEW : roundUp(seen[0][1] - seen[0][0] || 1);
  const [middle, scale] = [(left + right) / 2, (right - left) / (2 * reach)];
  const across = (place) => middle + scale * (place - now.pos[0]);
  const inView = (x) => Math.min(Math.max(x, left), right);
  const [top, bottom] = [1.4 * rem, Math.max(0.24 * height, 4 * rem)];

  label(pen, `Track (${units})`, left, 0.6 * rem, "left");
  box(pen, [left, top], [right, bottom], COLOR.page);
  for (const place of ticks(now.pos[0] - reach, now.pos[0] + reach, roundUp((2 * rem) / scale))) {
    line(pen, [[across(place), top], [across(place), bottom]], COLOR.line);
    label(pen, tickText(place), across(place), bottom + 0.8 * rem);
  }
  outline(pen, [left, top], [right, bottom], COLOR.line);
  if (now.target) {
    const half = units === "cycles" ? scale * WINDOW_CYCLES : 0.5 * rem;
    const x = across(now.target[0]);
    const window = [[inView(x - half), top], [inView(x + half), bottom]];
    box(pen, ...window, COLOR.ok, 0.18);
    outline(pen, ...window, COLOR.ok, 2);
  }
  const lane = (top + bottom) / 2;
  if (now.shadow) diamond(pen, [inView(across(now.shadow.pos[0])), lane + rem], 0.55 * rem, COLOR.shadow);
  dot(pen, [middle, lane], 0.6 * rem, COLOR.cursor);

  const speeds = history.flatMap(({ vel, shadow, handVel }) => [vel[0], shadow?.vel[0], handVel?.[0]]);
  const peak = Math.max(...speeds.map((speed) => Math.abs(speed ?? 0)));
  const limit = units === "cycles" ? Math.max(3, Math.ceil(peak)) : roundUp(peak || 1);
  const [first, last] = [bottom + 3.2 * rem, height - 1.5 * rem];
  const split = hasGait ? first + 0.6 * (last - first) : last;
  const area = { left, right, history };
  drawStrip(surface, { ...area, top: first, bottom: split, title: `Velocity (${units}/s)` },
    [-limit, 0, limit], (sample) => sample.vel[0], (sample) => sample.handVel?.[0]);
  if (hasGait) {
    drawStrip(surface, { ...area, top: split + 2 * rem, bottom: last, title: "Probability of moving" },
      [0, 1], (sample) => sample.p_move, () => null);
  }
  for (const ago of ticks(0, HISTORY_S, 2)) {
    const x = right - ((right - left) * ago) / HISTORY_S;
    label(pen, ago ? `−${ago} s` : "now", x, last + rem, ago ? "center" : "right");
  }
  return (x) => [(x - middle) / scale, 0];
}

function drawStrip({ pen, rem }, { left, right, top, bottom, title, history }, levels, read, readHand) {
  const [low, high, now_s] = [levels[0], levels.at(-1), history.at(-1).t_s];
  const down = (value) => bottom - 3 - ((bottom - top - 6) * (value - low)) / (high - low);
  const path = (value) => history.filter((sample) => value(sample) != null).map((sample) =>
    [right - ((right - left) * (now_s - sample.t_s)) / HISTORY_S, down(value(sample))]);
  label(pen, title, left, top - 0.7 * rem, "left");
  box(pen, [left, top], [right, bottom], COLOR.page);
  for (const level of levels) {
    line(pen, [[left, down(level)], [right, down(level)]], COLOR.line);
    label(pen, tickText(level), left - 7, down(level), "right");
  }
  line(pen, path(readHand), COLOR.quiet);
  line(pen, path(({ shadow }) => shadow && read(shadow)), COLOR.shadow, 1.5, [3, 4]);
  line(pen, path(read), COLOR.cursor, 2);
}
