// Latency against the bin's deadline, and what came late or never.

import { COLOR, box, label, line, surface, ticks } from "./canvas.js";
import { byId, fillFigures, number, setText } from "./dom.js";

const BARS_PER_DECADE = 12;
const PERCENTILES = { p50: "Median", p99: "99 %", "p99.9": "99.9 %", max: "Worst" };
const COUNTS = {
  late_commands: ["Late commands", "Sent more than a bin after they could have been"],
  lost_commands: ["Lost commands", "Skipped after a stall. A slow task counts what it missed itself"],
  stale_bins: ["Stale bins", "Without input, so with zero velocity"],
  held_bins: ["Held bins", "With implausible input, so with zero velocity"],
  late_spikes: ["Late spikes", "Decoded in the bin after their own"],
  lost_spikes: ["Lost spikes", "Expired, wild, invalid or overflowed"],
};

function duration(us) {
  if (us == null || us < 1000) return { value: number(us), unit: "µs" };
  return { value: number(us / 1000, us < 1e5 ? 1 : 0), unit: "ms" };
}

export function showTiming({ status, histogram, counts, rising }) {
  const deadlineUs = status.bin_ms * 1000;
  setText("commands", `bin closed to command sent, all ${number(status.bins)} commands`);
  const delay = { name: "Since bin end", title: "Median, with the wait for the bin's spikes" };
  fillFigures("percentiles", [
    ...Object.entries(PERCENTILES).map(([key, name]) => {
      const us = status.latency_us[key];
      return { name, ...duration(us), level: us > deadlineUs ? "warn" : null };
    }),
    { ...delay, ...duration(status.delay_us.p50) },
  ]);
  fillFigures("counts", Object.entries(COUNTS).map(([key, [name, title]]) => (
    { name, title, value: number(counts[key]), level: rising.includes(key) ? "warn" : null })));
  const plot = surface(byId("histogram"));
  if (histogram?.bins.length) drawHistogram(plot, histogram, deadlineUs);
}

// Both axes are logarithmic: the few slow commands are the ones that matter.
function drawHistogram({ pen, width, height, rem }, histogram, deadlineUs) {
  const bars = new Map(); // counted from the deadline, so that none straddles it
  const deadline = Math.log10(deadlineUs);
  histogram.up_to_us.forEach((us, index) => {
    const bar = Math.ceil(BARS_PER_DECADE * (Math.log10(Math.max(us, 1.5)) - deadline));
    bars.set(bar, (bars.get(bar) ?? 0) + histogram.bins[index]);
  });
  const edge = (bar) => deadline + bar / BARS_PER_DECADE;
  const first = Math.min(1, Math.floor(edge(Math.min(...bars.keys()) - 1)));
  const last = Math.max(deadline + 0.5, edge(Math.max(...bars.keys())));
  const decades = Math.max(1, Math.ceil(Math.log10(Math.max(...bars.values()))));
  const [left, right, top, bottom] = [3 * rem, width - 0.3 * rem, 1.4 * rem, height - 1.4 * rem];
  const across = (logUs) => left + ((right - left) * (logUs - first)) / (last - first);
  const down = (logCount) => bottom - ((bottom - top) * (logCount + 0.4)) / (decades + 0.4);

  box(pen, [left, top], [right, bottom], COLOR.page);
  box(pen, [across(deadline), top], [right, bottom], COLOR.bad, 0.1);
  label(pen, "Commands", 0, 0.5 * rem, "left");
  for (const decade of ticks(0, decades, Math.ceil((1.3 * rem * decades) / (bottom - top)))) {
    line(pen, [[left, down(decade)], [right, down(decade)]], COLOR.line);
    const text = `${10 ** (decade % 3)}${["", " k", " M", " G"][Math.floor(decade / 3)]}`;
    label(pen, text, left - 6, down(decade), "right");
  }
  for (const decade of ticks(first, last - 0.15, 1)) {
    line(pen, [[across(decade), bottom], [across(decade), bottom + 4]], COLOR.quiet);
    const text = `${10 ** (decade % 3)} ${["µs", "ms", "s"][Math.floor(decade / 3)]}`;
    label(pen, text, across(decade), bottom + 0.9 * rem);
  }
  for (const [bar, count] of bars) {
    const corner = [across(edge(bar - 1)) + 1, down(Math.log10(count))];
    box(pen, corner, [across(edge(bar)), bottom], bar > 0 ? COLOR.bad : COLOR.cursor);
  }
  line(pen, [[across(deadline), top], [across(deadline), bottom]], COLOR.bad, 1.5, [4, 3]);
  label(pen, `deadline ${deadlineUs / 1000} ms`, across(deadline), 0.5 * rem, "center", COLOR.bad);
}
