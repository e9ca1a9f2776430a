// The subject's display: draws the newest view in each frame, and reports when it did.

import { keepAwake } from "./awake.js";
import { surface } from "./canvas.js";
import { byId, setText } from "./dom.js";
import { followMouse } from "./mouse.js";
import { drawRoad } from "./road.js";
import { play } from "./sound.js";
import { followStart, isStarted, showStart, startedMsAgo } from "./start.js";
import { drawPlane, drawSpace } from "./targets.js";
import { showGuide, showText } from "./words.js";

const QUIET_MS = 400; // within a block
const BETWEEN_MS = 1500; // a shorter wait between two blocks is worth no word
const RETRY_MS = 500;
const OUTCOME_MS = { good: 600, bad: 1200 };
const DRAW = { plane: drawPlane, space: drawSpace, road: drawRoad };

let socket;
let newest = null; // it outlasts its task, so that the page goes on saying how that ended
let heardAt = -Infinity;
let known = null; // of this task: the frame, sound and outcome that were last acted on
let drawn = null;
let isDirty = false; // the same view must be drawn again
let unreported = null; // the seq drawn in the frame before
let outcomeAt = -Infinity;
let lockedOut = false; // a task is running, with a token that this page may not have
let pixelsPerUnit = 1;

const isConnected = () => socket.readyState === WebSocket.OPEN;
const marksOf = ({ seq, sound, outcome }) => ({ seq, sounds: sound[0], outcomes: outcome.count });

function report(message) {
  if (isConnected()) socket.send(JSON.stringify({ ...message, sent_ms: performance.now() }));
}

const reportStart = () => report({ started_ms_ago: startedMsAgo() });

function connect() {
  const address = new URL(`stream${location.search}`, location.href);
  address.protocol = address.protocol.replace("http", "ws");
  socket = new WebSocket(address);
  socket.onopen = () => {
    known = null;
    outcomeAt = -Infinity;
    reportStart(); // so one page serves task after task
  };
  socket.onmessage = ({ data }) => {
    newest = JSON.parse(data);
    heardAt = performance.now();
    known ??= marksOf(newest); // the first view may be old, so it is neither sounded nor timed
  };
  socket.onclose = () => setTimeout(reconnect, RETRY_MS);
}

// Each task makes up a token of its own, and tells it to a user whom it trusts.
async function reconnect() {
  try {
    const reply = await fetch(`token${location.search}`);
    if (reply.ok) {
      const token = encodeURIComponent(await reply.text());
      history.replaceState(history.state, "", `?token=${token}${location.hash}`);
    }
    lockedOut = reply.status === 401;
  } catch {
    lockedOut = false; // no task is running
  }
  connect();
}

// Why the scene stands still, once it has for long enough to say so.
function standstill(now) {
  if (!newest || newest.guide.card) return "";
  if (!isConnected()) return "Stopped";
  const { live, wait, title } = newest.guide;
  if (!live && !title) return ""; // nothing has begun
  return now - heardAt > (live ? QUIET_MS : BETWEEN_MS) ? wait || "Paused" : "";
}

function statusText(outcome) {
  if (lockedOut) return "Open the address that the new task has printed";
  if (!isConnected()) return "Waiting for a task";
  if (!newest?.scene) return isStarted() ? "" : "Press Start to begin";
  if (newest.guide.card) return "";
  return outcome?.text || newest.guide.cue || (newest.scene.idle && newest.guide.live ? "Resting" : "");
}

function fadingOutcome(now) {
  if (!newest) return null;
  const left = 1 - (now - outcomeAt) / OUTCOME_MS[newest.outcome.good ? "good" : "bad"];
  return left > 0 ? { ...newest.outcome, opacity: Math.min(2 * left, 1) } : null;
}

function actOnNews(now) {
  const marks = marksOf(newest);
  if (marks.seq !== known.seq && !newest.guide.card) unreported = marks.seq;
  if (marks.outcomes !== known.outcomes) outcomeAt = now;
  const sound = newest.sound[1];
  const startsMs = marks.sounds !== known.sounds ? play(sound) : null;
  if (startsMs !== null) report({ sound, at_ms: startsMs });
  known = marks;
}

function draw({ guide, scene }, outcome) {
  showGuide(guide);
  showText(scene ?? {});
  const canvas = surface(byId("scene"));
  if (scene) pixelsPerUnit = DRAW[scene.kind](canvas, scene, { outcome, cue: guide.cue });
}

// What is drawn in one frame reaches the screen as the next begins.
function frame(now) {
  requestAnimationFrame(frame);
  if (unreported !== null) report({ drew: unreported, at_ms: now });
  unreported = null;
  if (known) actOnNews(now);
  const outcome = fadingOutcome(now);
  const still = standstill(now);
  showStart();
  setText("status", statusText(outcome));
  setText("banner", still || (newest?.guide.rest ? newest.guide.title : ""));
  document.body.classList.toggle("still", Boolean(still));
  document.body.classList.toggle("between", Boolean(still) && !newest.guide.live);
  if (!newest || (newest === drawn && !isDirty)) return;
  drawn = newest;
  isDirty = outcome !== null;
  draw(drawn, outcome);
}

const wantsMouse = () => isStarted() && Boolean(newest?.mouse);

function lockPointer() {
  if (wantsMouse() && !document.pointerLockElement) document.body.requestPointerLock?.()?.catch(() => {});
}

followStart(() => {
  lockPointer();
  reportStart();
});
document.onpointerdown = (event) => event.target !== byId("start") && lockPointer();
followMouse(() => (wantsMouse() && drawn?.scene ? pixelsPerUnit : null), (mouse) => report({ mouse }));
new ResizeObserver(() => (isDirty = true)).observe(byId("scene"));
keepAwake();
connect();
requestAnimationFrame(frame);
