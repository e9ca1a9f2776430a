// The connection to the console's server: readings in, actions out.

import { byId, setText } from "./dom.js";

const SILENCE_MS = 1200;
const GIVE_UP_MS = 3000;
const token = new URLSearchParams(location.search).get("token");
const authorization = { Authorization: `Bearer ${token ?? ""}` };

// A browser does not say why a WebSocket was refused, so this asks again in a way that does.
async function isTokenRefused() {
  const reply = await fetch(".", { method: "HEAD", headers: authorization }).catch(() => null);
  return reply?.status === 401;
}

// `onSilence(cause)` is called for as long as there is no fresh reading. The cause is "waiting",
// "lost" or "token".
export function follow(onReading, onSilence) {
  const address = new URL("stream", location.href);
  address.protocol = address.protocol.replace("http", "ws");
  if (token) address.searchParams.set("token", token);
  let socket, askedAt;
  let heardAt = -Infinity;
  let lost = false;
  let refused = false;

  function tellSilence() {
    if (refused) onSilence("token");
    else onSilence(lost ? "lost" : "waiting");
  }

  function connect() {
    const own = (socket = new WebSocket(address));
    const ask = () => {
      if (own.readyState !== WebSocket.OPEN) return;
      askedAt = performance.now();
      own.send("next");
    };
    askedAt = performance.now();
    own.onopen = ask;
    own.onclose = async () => {
      if (own !== socket) return;
      lost = true;
      tellSilence();
      const answer = await isTokenRefused();
      refused = lost && answer;
    };
    own.onmessage = ({ data }) => {
      // After a freeze or a laptop's sleep, the reading that was under way is old.
      const fresh = performance.now() - askedAt < SILENCE_MS;
      askedAt = null;
      requestAnimationFrame(ask); // so a hidden tab asks for nothing
      if (!fresh) return;
      heardAt = performance.now();
      lost = refused = false;
      onReading(JSON.parse(data));
    };
  }

  function check() {
    const waitedMs = askedAt === null ? 0 : performance.now() - askedAt;
    lost ||= waitedMs > SILENCE_MS;
    if (performance.now() - heardAt > SILENCE_MS) tellSilence();
    if (socket.readyState === WebSocket.CLOSED || waitedMs > GIVE_UP_MS) {
      socket.close();
      connect();
    }
  }

  connect();
  setInterval(check, 400);
  document.addEventListener("visibilitychange", check);
}

const OUTAGE_STATUSES = [401, 504];

let noticeIsOfOutage = false;

// Once readings come again, the page itself shows what is in force.
export function clearOutageNotice() {
  if (noticeIsOfOutage) byId("notice").hidden = true;
}

async function post(body) {
  try {
    const headers = { "Content-Type": "application/json", ...authorization };
    const reply = await fetch("action", { method: "POST", headers, body });
    if (reply.ok) return null;
    const text = reply.status === 401 ? "the token in this page's address is wrong" : await reply.text();
    return { text, ofOutage: OUTAGE_STATUSES.includes(reply.status) };
  } catch {
    return { text: "the console does not answer; use “spikeloop ctl” until it is back", ofOutage: true };
  }
}

// Resolves to whether it was done. A failure stays on the page until it is dismissed or the
// operator's next action succeeds.
export async function send(op, fields = {}) {
  const problem = await post(JSON.stringify({ op, ...fields }));
  if (problem) {
    setText("notice-text", `✕ ${op.replace("_", " ")} failed: ${problem.text}`);
    noticeIsOfOutage = problem.ofOutage;
  }
  if (problem || !("pointer" in fields)) byId("notice").hidden = !problem;
  return !problem;
}

const underWay = new Map();

// As `send`, but a request that is still under way is not sent again.
export function act(op, fields = {}) {
  const key = JSON.stringify([op, fields]);
  if (!underWay.has(key)) underWay.set(key, send(op, fields).finally(() => underWay.delete(key)));
  return underWay.get(key);
}

// The requests of one control. They go one at a time, or a later one could overtake an earlier.
// Of those that wait, only the last is sent.
export class Queue {
  #next = null;
  #sending = null;

  get busy() {
    return this.#sending !== null;
  }

  // Resolves, once nothing waits, to whether the last one was done.
  send(op, fields) {
    this.#next = [op, fields];
    this.#sending ??= this.#drain();
    return this.#sending;
  }

  async #drain() {
    let done;
    while (this.#next) {
      const request = this.#next;
      this.#next = null;
      done = await send(...request);
    }
    this.#sending = null;
    return done;
  }
}

// The second half of a double click, or a held Enter, would undo the first, or meet another button.
const isGuarded = (target) => target.closest("button:not(#pause), label, [type=checkbox]");

addEventListener("click", (event) => {
  if (event.detail < 2 || !isGuarded(event.target)) return;
  event.preventDefault();
  event.stopPropagation();
}, { capture: true });
addEventListener("keydown", (event) => {
  if (event.repeat && event.key === "Enter" && isGuarded(event.target)) event.preventDefault();
});
