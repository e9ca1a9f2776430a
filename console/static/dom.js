// Building and updating the page. Text only ever enters it as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function make(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null) element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

export function setText(id, text) {
  const element = byId(id);
  if (element.textContent !== text) element.textContent = text;
}

const shown = new Map();

// Rebuilds only on a change, so that a button is not replaced in the middle of a click.
export function fill(id, items, render) {
  const key = JSON.stringify(items);
  if (shown.get(id) === key) return;
  shown.set(id, key);
  byId(id).replaceChildren(...items.map(render));
}

export function fillFigures(id, figures) {
  fill(id, figures, ({ name, value, unit = "", level, title }) =>
    make("div", { "data-level": level, title },
      make("dt", {}, name),
      make("dd", {}, value, make("small", {}, unit))));
}

const formats = [];

export function number(value, digits = 0) {
  formats[digits] ??= new Intl.NumberFormat("en-US", {
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
    signDisplay: "negative",
  });
  return value == null ? "–" : formats[digits].format(value).replace("-", "−");
}
