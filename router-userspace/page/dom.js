// Writing to the page. Whatever the daemon says goes in as text, never as markup.

export const byId = (id) => document.getElementById(id);
export const number = (value) => Math.round(value).toLocaleString("en");
export const plural = (count, one, many = `${one}s`) => `${number(count)} ${count === 1 ? one : many}`;

function scaled(amount, units) {
  const power = Math.min(units.length - 1, Math.floor(Math.log10(Math.max(amount, 1)) / 3));
  return `${(amount / 1000 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

export const bytes = (count) => scaled(count, ["B", "kB", "MB", "GB", "TB"]);
export const bitRate = (bytesASecond) => scaled(8 * bytesASecond, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);

export function age(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** Gives a list these values and labels. It is left alone if it has them, since it may be open. */
export function offer(id, choices, chosen) {
  const [list, key] = [byId(id), JSON.stringify([choices, chosen])];
  if (list.dataset.choices === key && list.value === chosen) return;
  list.dataset.choices = key;
  list.replaceChildren(...choices.map(([value, label]) => new Option(label, value, false, value === chosen)));
}

function furnish(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter(Boolean));
  return element;
}

export const html = (tag, attributes, ...children) => furnish(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) =>
  furnish(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const cell = (content, kind = "", colspan = 1) => html("td", { class: kind, colspan }, content);
export const row = (...cells) => html("tr", {}, ...cells);

/** Changes only what differs, so that a selection, the focus and a click in progress all last. */
function patch(parent, children) {
  children.forEach((child, n) => {
    const old = parent.childNodes[n];
    if (!old) return parent.append(child);
    if (old.nodeName !== child.nodeName) return old.replaceWith(child);
    if (old.isEqualNode(child)) return;
    if (old.nodeType === Node.TEXT_NODE) return void (old.data = child.data);
    for (const name of old.getAttributeNames()) if (!child.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of child.attributes) old.setAttribute(name, value);
    patch(old, [...child.childNodes]);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

export function fill(id, ...children) {
  patch(byId(id), [...html("div", {}, ...children).childNodes]);
}
