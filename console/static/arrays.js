// Each array as a map of rates. A click masks a channel, or unmasks it.

import { byId, fill, make, number, setText } from "./dom.js";
import { act } from "./link.js";

const WIRED = 96; // a Utah array's corners are not
const TOP_RATES_HZ = [10, 20, 50, 100, 150, 200, 300, 500, 1000];
const RAMP = ["#13202f", "#1f7fb8", "#d9f4ff"];
const MARKS = { masked: "masked", dead: "dead", lost: "dead", noisy: "noisy", bursting: "noisy" };

let cells = [];
let masked = [];
let pointedAt = null;
let topRateHz = 0;

// Channels that no map places, row by row in their order.
function unmapped(sources, arrays) {
  const placed = new Set(arrays.flatMap(({ sites }) => sites.map(([channel]) => channel)));
  const rest = [];
  let first = 0;
  for (const { channels } of sources) {
    const own = Array.from({ length: channels }, (_, i) => first + i).filter((channel) => !placed.has(channel));
    const size = own.length % 100 === 0 && own.length % WIRED !== 0 ? 100 : WIRED;
    const places = [...Array(100).keys()].filter((place) => size !== WIRED || ![0, 9, 90, 99].includes(place));
    for (let start = 0; start < own.length; start += size) {
      const some = own.slice(start, start + size);
      const name = arrays.length ? "Unmapped" : `Array ${rest.length + 1}`;
      rest.push({
        name: `${name}, channels ${some[0]} to ${some.at(-1)}`,
        sites: some.map((channel, i) => [channel, places[i] % 10, 9 - Math.floor(places[i] / 10), ""]),
      });
    }
    first += channels;
  }
  return rest;
}

// A site is a channel, its column, its row from the bottom, and its label.
function makeMap({ name, sites }) {
  const map = make("div", { class: "map" });
  const [columns, rows] = [1, 2].map((axis) => Math.max(...sites.map((site) => site[axis])) + 1);
  map.style.setProperty("--columns", Math.max(columns, 10));
  for (const [channel, column, row, label] of sites) {
    const cell = makeCell(channel);
    cell.style.gridArea = `${rows - row} / ${column + 1}`;
    cell.title = label;
    map.append(cell);
  }
  return make("figure", {}, make("figcaption", { class: "aside" }, name), map);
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

export function showArrays({ status, rates_hz: ratesHz, arrays }) {
  masked = status.masked;
  fill("arrays", [...(arrays ?? []), ...unmapped(status.sources, arrays ?? [])], makeMap);
  cells = cells.slice(0, status.channels);
  if (ratesHz) rescale(ratesHz);
  const statuses = new Map(Object.entries(status.channel_status).flatMap(([name, channels]) => channels.map((channel) => [channel, name])));
  const unused = new Set(status.unused_channels);
  cells.forEach((cell, channel) => {
    const state = statuses.get(channel) ?? "ok";
    const rate = `${number(ratesHz?.[channel])} Hz`;
    cell.style.setProperty("--rate", ratesHz ? colorOf(ratesHz[channel]) : "");
    cell.dataset.mark = MARKS[state] ?? "";
    cell.classList.toggle("unused", unused.has(channel));
    cell.ariaLabel = `Channel ${channel}${cell.title && ` (${cell.title})`}: ${rate}, ${state}${unused.has(channel) ? ", not decoded" : ""}`;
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
