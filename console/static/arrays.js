// Each array as a 10 × 10 map of rates. A click masks a channel, or unmasks it.

import { byId, fill, make, number, setText } from "./dom.js";
import { act } from "./link.js";

const WIRED = 96; // a Utah array's corners are not
const TOP_RATES_HZ = [10, 20, 50, 100, 150, 200, 300, 500, 1000];
const RAMP = ["#13202f", "#1f7fb8", "#d9f4ff"];

let cells = [];
let masked = [];
let pointedAt = null;
let topRateHz = 0;

function split(sources) {
  const arrays = [];
  let first = 0;
  for (const { channels } of sources) {
    const size = channels % 100 === 0 && channels % WIRED !== 0 ? 100 : WIRED;
    for (let start = 0; start < channels; start += size) {
      arrays.push({ first: first + start, count: Math.min(size, channels - start), size });
    }
    first += channels;
  }
  return arrays;
}

function makeMap({ first, count, size }, index) {
  const map = make("div", { class: "map" });
  let channel = first;
  for (let place = 0; place < 100; place++) {
    const blank = (size === WIRED && [0, 9, 90, 99].includes(place)) || channel >= first + count;
    map.append(blank ? make("span") : makeCell(channel++));
  }
  const caption = `Array ${index + 1}, channels ${first} to ${first + count - 1}`;
  return make("figure", {}, make("figcaption", { class: "aside" }, caption), map);
}

function makeCell(channel) {
  const cell = make("button", { class: "cell", "data-channel": channel });
  cell.onclick = () => act("mask", { channels: [channel], masked: !masked.includes(channel) });
  cell.onpointerenter = cell.onfocus = () => (pointedAt = channel);
  cell.onpointerleave = cell.onblur = () => (pointedAt = null);
  return (cells[channel] = cell);
}

// It follows the bulk of the channels, not a noisy few, and is slow to come down.
function rescale(ratesHz) {
  const usual = ratesHz.toSorted((a, b) => a - b)[Math.floor(0.9 * ratesHz.length)];
  if (usual > topRateHz || usual < topRateHz / 3) {
    topRateHz = TOP_RATES_HZ.find((top) => top >= 1.2 * usual) ?? TOP_RATES_HZ.at(-1);
  }
}

function colorOf(rateHz) {
  const percent = Math.round(200 * Math.min(rateHz / (topRateHz || 1), 1));
  const [low, high] = percent > 100 ? RAMP.slice(1) : RAMP;
  return `color-mix(in oklab, ${low}, ${high} ${percent > 100 ? percent - 100 : percent}%)`;
}

export function showArrays({ status, rates_hz: ratesHz }) {
  const health = status.channel_health;
  masked = status.masked;
  fill("arrays", split(status.sources), makeMap);
  cells = cells.slice(0, status.channels);
  if (ratesHz) rescale(ratesHz);
  const lists = { masked, dead: health.dead, noisy: health.noisy, bursting: health.bursting, removed: health.removed };
  cells.forEach((cell, channel) => {
    const states = Object.keys(lists).filter((name) => lists[name].includes(channel));
    const rate = `${number(ratesHz?.[channel])} Hz`;
    cell.style.setProperty("--rate", ratesHz ? colorOf(ratesHz[channel]) : "");
    cell.dataset.mark = states[0] === "bursting" ? "noisy" : (states[0] ?? "");
    cell.classList.toggle("unused", states.includes("masked") || states.includes("removed"));
    cell.ariaLabel = [`Channel ${channel}: ${rate}`, ...states].join(", ");
  });
  const hint = ratesHz ? "Click a channel to mask it" : "No telemetry from the daemon";
  setText("channel", cells[pointedAt]?.ariaLabel ?? hint);
  setText("top-rate", `${number(topRateHz)} Hz`);
  byId("unmask").disabled = !masked.length;
  showFrontEnd(status.front_end);
}

function showFrontEnd(frontEnd) {
  byId("front-end").hidden = !frontEnd;
  if (!frontEnd) return;
  const levels = frontEnd.thresholds.map(({ median_uv }) => `${number(median_uv)} µV`).join(", ");
  setText("thresholds", frontEnd.measuring ? "Measuring…" : `Median threshold ${levels || "not set"}`);
  byId("set-thresholds").disabled = frontEnd.measuring;
}

byId("set-thresholds").onclick = () => act("set_thresholds");
byId("unmask").onclick = () => act("mask", { channels: masked, masked: false });
