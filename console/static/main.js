// Hands each reading to the panels, and takes them all away when there is none.

import { showAdaptation } from "./adapt.js";
import { showArrays } from "./arrays.js";
import { sendPointer, showDemo } from "./demo.js";
import { byId, number, setText } from "./dom.js";
import { showHealth, showState } from "./health.js";
import { clearOutageNotice, follow } from "./link.js";
import { showModels } from "./models.js";
import { showOutput } from "./output.js";
import { forgetScene, showScene } from "./scene.js";
import { showSubject } from "./subject.js";
import { showTiming } from "./timing.js";

const PANELS = [showHealth, showOutput, showAdaptation, showArrays, showModels, showDemo, showSubject, showTiming];

let lastReport = null;

function setDown(down) {
  document.body.classList.toggle("down", down);
  document.querySelector("main").inert = down;
}

function showDown(state, title, detail, outlook = "This page reconnects by itself.") {
  lastReport = null;
  forgetScene();
  setDown(true);
  showState("bad", `✕ ${state}`);
  byId("start").disabled = true;
  setText("outage-title", title);
  setText("outage-detail", `${detail} ${outlook}`);
}

function showOutage({ stalled, for_s, endpoint }) {
  const since = for_s === null ? "yet" : `for ${number(for_s)} s`;
  if (stalled) showDown("Stalled", "The daemon has stalled", `It answers, but has sent no command ${since}.`);
  else showDown("Down", "The daemon is down", `No answer from ${endpoint} ${since}.`);
}

function onReading({ outage, motion, report }) {
  if (outage) return showOutage(outage);
  if (report) {
    if (!lastReport) clearOutageNotice();
    if (report.status.run !== lastReport?.status.run) forgetScene();
    lastReport = report;
    for (const show of PANELS) show(report);
    setDown(false);
  }
  if (lastReport) showScene(motion, lastReport);
  sendPointer();
}

function onSilence(cause) {
  if (cause === "waiting") return showDown("No data", "Connecting", "Waiting for a reading.");
  const warning = "The daemon may still be moving the cursor; “spikeloop ctl pause” stops it.";
  if (cause === "lost") return showDown("No contact", "The console is out of reach", warning);
  showDown("Locked out", "This page's token is wrong", warning,
    "Open the address that the console printed when it started.");
}

byId("dismiss").onclick = () => (byId("notice").hidden = true);
follow(onReading, onSilence);
