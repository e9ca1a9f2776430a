// The subject touches nothing, so the screen would go to sleep in the middle of a task.

// A page from another machine has no wake lock without HTTPS, but a playing video has its effect.
function blackVideo() {
  const source = Object.assign(document.createElement("canvas"), { width: 2, height: 2 });
  const video = Object.assign(document.createElement("video"), { muted: true, playsInline: true });
  video.srcObject = source.captureStream();
  video.ariaHidden = "true";
  const paint = () => source.getContext("2d").fillRect(0, 0, 2, 2);
  paint();
  setInterval(paint, 1000);
  document.body.append(video);
  return video;
}

export function keepAwake() {
  let video = null;

  async function hold() {
    if (document.hidden) return;
    try {
      await navigator.wakeLock.request("screen");
    } catch {
      video ??= blackVideo();
      video.play().catch(() => {});
    }
  }

  document.addEventListener("visibilitychange", hold); // a hidden page loses its lock
  hold();
}
