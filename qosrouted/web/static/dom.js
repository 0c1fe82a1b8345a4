// Making elements. Text only ever goes in as text, so a name can hold any character.

export const $ = (selector) => document.querySelector(selector);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const remark = (text) => html("p", { class: "quiet" }, text);

export const words = (...children) => html("td", { class: "words" }, ...children);

export const row = (...cells) =>
  html("tr", {}, ...cells.map((cell) => (cell instanceof HTMLTableCellElement ? cell : html("td", {}, cell))));

export const table = (header, rows) =>
  html("table", {}, html("tr", {}, ...header.map((name) => html("th", { scope: "col" }, name))), ...rows);

export const options = (names) => names.map((name) => new Option(name, name));

/** Replace an element's contents, and keep the keyboard's place: on the control with the same data-key. */
export function fill(element, ...children) {
  const key = element.contains(document.activeElement) && document.activeElement.dataset.key;
  element.replaceChildren(...children);
  if (key) [...element.querySelectorAll("[data-key]")].find((control) => control.dataset.key === key)?.focus();
}
