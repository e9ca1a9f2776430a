// The subject's display: draws the newest scene in each frame, and reports when it did.

import { surface } from "./canvas.js";
import { byId, setText } from "./dom.js";
import { followMouse } from "./mouse.js";
import { drawRoad } from "./road.js";
import { enableSound, play } from "./sound.js";
import { drawPlane, drawSpace } from "./targets.js";

const QUIET_MS = 400;
const RETRY_MS = 500;
const DRAW = { plane: drawPlane, space: drawSpace, road: drawRoad };

let socket;
let newest = null;
let heardAt = -Infinity;
let drawn = null;
let unreported = null; // the seq drawn in the frame before
let sounds = null; // how many the task has asked for
let started = false;
let lockedOut = false; // a task is running, with a token that this page may not have
let pixelsPerUnit = 1;

function report(message) {
  if (socket.readyState !== WebSocket.OPEN) return;
  socket.send(JSON.stringify({ ...message, sent_ms: performance.now() }));
}

function connect() {
  const address = new URL(`stream${location.search}`, location.href);
  address.protocol = address.protocol.replace("http", "ws");
  socket = new WebSocket(address);
  socket.onopen = () => report({ start: started }); // so one page serves task after task
  socket.onmessage = ({ data }) => ([newest, heardAt] = [JSON.parse(data), performance.now()]);
  socket.onclose = () => {
    sounds = newest = null;
    setTimeout(reconnect, RETRY_MS);
  };
}

// Each task makes up a token of its own, and tells it to a user whom it trusts.
async function reconnect() {
  try {
    const reply = await fetch(`token${location.search}`);
    if (reply.ok) history.replaceState(null, "", `?token=${encodeURIComponent(await reply.text())}`);
    lockedOut = reply.status === 401;
  } catch {
    lockedOut = false; // no task is running
  }
  connect();
}

function showText({ prompt, typed }) {
  byId("text").hidden = typed === undefined;
  if (typed === undefined) return;
  let right = prompt ? 0 : typed.length;
  while (right < typed.length && typed[right] === prompt[right]) right++;
  const first = Math.max(typed.length - 32, 0); // a long line scrolls
  setText("prompt", prompt.slice(first));
  setText("right", typed.slice(first, right));
  setText("wrong", typed.slice(Math.max(first, right)));
}

function statusText(now) {
  if (lockedOut) return "Open the address that the new task has printed";
  if (socket.readyState !== WebSocket.OPEN) return "Waiting for a task";
  if (!newest) return started ? "Waiting for the task to begin" : "";
  if (now - heardAt > QUIET_MS) return "Paused";
  return newest.idle ? "Resting" : (newest.hint ?? "");
}

// What is drawn in one frame reaches the screen as the next begins.
function frame(now) {
  requestAnimationFrame(frame);
  if (unreported !== null) report({ drew: unreported, at_ms: now });
  unreported = null;
  setText("status", statusText(now));
  if (!newest || newest === drawn) return;
  drawn = newest;
  showText(drawn);
  pixelsPerUnit = DRAW[drawn.kind](surface(byId("scene")), drawn);
  unreported = drawn.seq;
  const [count, sound] = drawn.sound;
  const startsMs = sounds !== null && count !== sounds ? play(sound) : null;
  if (startsMs !== null) report({ sound, at_ms: startsMs });
  sounds = count;
}

const lockPointer = () => document.body.requestPointerLock?.()?.catch(() => {});

byId("start").onclick = () => {
  started = true;
  byId("start").hidden = true;
  document.body.classList.add("started");
  enableSound();
  if (drawn?.mouse) lockPointer();
  document.documentElement.requestFullscreen?.().catch(() => {});
  report({ start: true });
};
document.onfullscreenchange = () => {
  byId("start").hidden = Boolean(document.fullscreenElement);
  document.body.classList.toggle("started", byId("start").hidden);
};
document.onpointerdown = () => {
  if (started && drawn?.mouse && !document.pointerLockElement) lockPointer();
};

followMouse(() => (started && drawn?.mouse ? pixelsPerUnit : null), (mouse) => report({ mouse }));
connect();
requestAnimationFrame(frame);
