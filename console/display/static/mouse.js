// The mouse as a hand: how far it moved, in the task's units, and which buttons are down.

// `scale()` gives the pixels in a unit, or null while the mouse is not wanted.
export function followMouse(scale, send) {
  let across = 0;

  function onMouse({ type, movementX, movementY, buttons }) {
    const pixels = scale();
    if (!pixels) return;
    const [right, down] = type === "mousemove" ? [movementX, movementY] : [0, 0];
    across = Math.min(Math.max(across + (2 * right) / innerWidth, -1), 1);
    send([right / pixels, -down / pixels, across, buttons ?? 0]);
  }

  for (const type of ["mousemove", "mousedown", "mouseup", "blur"]) addEventListener(type, onMouse);
  addEventListener("contextmenu", (event) => scale() && event.preventDefault());
}
