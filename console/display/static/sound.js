// Short tones for a selection, a failure and a click on nothing.

const TONES = { right: [880, 0.09], wrong: [196, 0.22], click: [520, 0.03] }; // Hz and seconds

let audio = null;

// A browser may hold this back until a press.
export function enableSound() {
  audio ??= new AudioContext({ latencyHint: "interactive" });
  audio.resume().catch(() => {});
}

export const hasSound = () => audio?.state === "running";

// Returns when it was started, or null if the page is silent.
export function play(name) {
  if (!hasSound()) return null;
  const [frequency, seconds] = TONES[name];
  const [tone, volume] = [new OscillatorNode(audio, { frequency }), new GainNode(audio)];
  volume.gain.setValueAtTime(0.25, audio.currentTime);
  volume.gain.exponentialRampToValueAtTime(0.002, audio.currentTime + seconds);
  tone.connect(volume).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + seconds);
  return performance.now();
}
