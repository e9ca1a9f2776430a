// The connection to the console's server: readings in, actions out.

import { byId, setText } from "./dom.js";

const SILENCE_MS = 1200;
const GIVE_UP_MS = 3000;
const token = new URLSearchParams(location.search).get("token");

// `onSilence(lost)` is called for as long as there is no fresh reading.
export function follow(onReading, onSilence) {
  const address = new URL("stream", location.href);
  address.protocol = address.protocol.replace("http", "ws");
  if (token) address.searchParams.set("token", token);
  let socket, askedAt, heardAt = -Infinity, lost = false;

  function connect() {
    const own = (socket = new WebSocket(address));
    const ask = () => {
      if (own.readyState !== WebSocket.OPEN) return;
      askedAt = performance.now();
      own.send("next");
    };
    askedAt = performance.now();
    own.onopen = ask;
    own.onclose = () => {
      if (own === socket) onSilence((lost = true));
    };
    own.onmessage = ({ data }) => {
      // After a freeze or a laptop's sleep, the reading that was under way is old.
      const fresh = performance.now() - askedAt < SILENCE_MS;
      askedAt = null;
      requestAnimationFrame(ask); // so a hidden tab asks for nothing
      if (!fresh) return;
      [heardAt, lost] = [performance.now(), false];
      onReading(JSON.parse(data));
    };
  }

  function check() {
    const waitedMs = askedAt === null ? 0 : performance.now() - askedAt;
    lost ||= waitedMs > SILENCE_MS;
    if (performance.now() - heardAt > SILENCE_MS) onSilence(lost);
    if (socket.readyState === WebSocket.CLOSED || waitedMs > GIVE_UP_MS) {
      socket.close();
      connect();
    }
  }

  connect();
  setInterval(check, 400);
  document.addEventListener("visibilitychange", check);
}

// Resolves to whether it was done. A failure stays on the page until it is dismissed or the
// operator's next action succeeds.
export async function act(op, fields = {}) {
  let problem = null;
  try {
    const reply = await fetch("action", {
      method: "POST",
      headers: { "Content-Type": "application/json", Authorization: `Bearer ${token ?? ""}` },
      body: JSON.stringify({ op, ...fields }),
    });
    if (!reply.ok) problem = await reply.text();
  } catch {
    problem = "the console does not answer; use “spikeloop ctl” until it is back";
  }
  if (problem !== null) setText("notice-text", `✕ ${op.replace("_", " ")} failed: ${problem}`);
  if (problem !== null || !("pointer" in fields)) byId("notice").hidden = problem === null;
  return problem === null;
}
