// What the page says: the instruction, the progress, and what has been typed.

import { byId, setText } from "./dom.js";

const LETTERS_SHOWN = 32;

function setHidden(id, hidden) {
  if (byId(id).hidden !== hidden) byId(id).hidden = hidden;
}

export function showGuide({ title, text, note, card, progress }) {
  setText("title", card ? "" : title);
  setText("instruction", card ? "" : text);
  setHidden("card", !card);
  setText("card-title", card ? title : "");
  setText("card-text", card ? text : "");
  setText("card-note", note);
  setHidden("progress", progress === null);
  byId("progress").value = progress ?? 0;
}

export function showText({ prompt, typed }) {
  setHidden("text", typed === undefined);
  if (typed === undefined) return;
  let right = prompt ? 0 : typed.length;
  while (right < typed.length && typed[right] === prompt[right]) right++;
  const first = Math.max(typed.length - LETTERS_SHOWN, 0); // a long line scrolls
  setText("prompt", prompt.slice(first));
  setText("right", typed.slice(first, right));
  setText("wrong", typed.slice(Math.max(first, right)));
}
