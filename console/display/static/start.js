// Start makes this page the subject's. It stays so through a reload, for the subject cannot press it.

import { byId, setText } from "./dom.js";
import { enableSound, hasSound } from "./sound.js";

const KEY = "started at";
const fillsScreen = matchMedia("(display-mode: fullscreen)"); // also in a kiosk, and after F11

let startedAt = Number(history.state?.[KEY]) || null;

export const isStarted = () => startedAt !== null;
export const startedMsAgo = () => (isStarted() ? Math.max(Date.now() - startedAt, 0) : null);

function remember() {
  startedAt = Date.now();
  history.replaceState({ [KEY]: startedAt }, "");
}

// Without a press, the browser grants what its settings allow.
function takeOver() {
  enableSound();
  document.documentElement.requestFullscreen?.().catch(() => {});
}

// The button stays for as long as a press would add something.
export function showStart() {
  const isFull = Boolean(document.fullscreenElement) || fillsScreen.matches || !document.fullscreenEnabled;
  const isSetUp = isStarted() && isFull && hasSound();
  if (byId("start").hidden !== isSetUp) byId("start").hidden = isSetUp;
  document.body.classList.toggle("started", isStarted());
  document.body.classList.toggle("set-up", isSetUp);
  setText("start", !isStarted() ? "Start" : isFull ? "Sound" : "Full screen");
}

export function followStart(onPress) {
  if (!isStarted() && location.hash === "#autostart") remember();
  if (isStarted()) takeOver();
  byId("start").onclick = () => {
    remember();
    takeOver();
    onPress();
  };
}
