// What the plots share.

const style = getComputedStyle(document.documentElement);

export const COLOR = Object.fromEntries(
  ["page", "panel", "line", "text", "quiet", "cursor", "shadow", "ok", "warn", "bad"].map(
    (name) => [name, style.getPropertyValue(`--${name}`).trim()]));

// A cleared drawing surface at the screen's resolution, measured in CSS pixels.
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const pixels = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
  const pen = canvas.getContext("2d");
  const rem = parseFloat(style.fontSize);
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = `${0.82 * rem}px ${style.fontFamily}`;
  pen.textBaseline = "middle";
  pen.lineJoin = "round";
  return { pen, width, height, rem };
}

export function line(pen, points, color, width = 1, dashes = []) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  Object.assign(pen, { strokeStyle: color, lineWidth: width });
  pen.setLineDash(dashes);
  pen.stroke();
  pen.setLineDash([]);
}

export function box(pen, [x0, y0], [x1, y1], color, opacity = 1) {
  Object.assign(pen, { fillStyle: color, globalAlpha: opacity });
  pen.fillRect(x0, y0, x1 - x0, y1 - y0);
  pen.globalAlpha = 1;
}

export function outline(pen, [x0, y0], [x1, y1], color, width = 1) {
  Object.assign(pen, { strokeStyle: color, lineWidth: width });
  pen.strokeRect(x0, y0, x1 - x0, y1 - y0);
}

export function label(pen, text, x, y, align = "center", color = COLOR.quiet) {
  Object.assign(pen, { fillStyle: color, textAlign: align });
  pen.fillText(text, x, y);
}

export function dot(pen, [x, y], radius, color) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fillStyle = color;
  pen.fill();
}

export function diamond(pen, [x, y], r, color) {
  line(pen, [[x, y - r], [x + r, y], [x, y + r], [x - r, y], [x, y - r]], color, 2);
}

export function cross(pen, [x, y], r, color) {
  line(pen, [[x - r, y], [x + r, y]], color, 2);
  line(pen, [[x, y - r], [x, y + r]], color, 2);
}

// The least of 1, 2 or 5 times a power of ten that is at least `value`.
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10);
}

export function ticks(low, high, step) {
  const first = Math.ceil(low / step);
  const length = Math.min(Math.floor(high / step) - first + 1, 100);
  return Array.from({ length }, (_, index) => (first + index) * step);
}

export const tickText = (value) => String(Number(value.toPrecision(10))).replace("-", "−");
