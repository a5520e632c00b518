// Building the page, and putting figures into words. Text only ever becomes text
// nodes: the content security policy forbids turning a string into markup.

export const $ = (id) => document.getElementById(id);

// visible spells out the characters that would hide or reorder the text around them.
export function visible(text) {
  return String(text).replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

const asNodes = (children) =>
  children
    .flat()
    .filter((child) => child || child === 0)
    .map((child) => (child instanceof Node ? child : visible(child)));

// el makes an element from "tag.class.class" and its children, of which it skips the empty ones.
export function el(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes.filter(Boolean));
  node.append(...asNodes(children));
  return node;
}

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...asNodes(children));
  return node;
}

export function button(name, text, onclick) {
  return Object.assign(el(name, text), { type: "button", onclick });
}

// fill gives a node these children. It keeps the nodes that are there where it can,
// so that an update takes away no focus, selection or click under way.
export function fill(node, ...children) {
  const wanted = asNodes(children).map((child) => (child instanceof Node ? child : document.createTextNode(child)));
  wanted.forEach((child, i) => {
    const present = node.childNodes[i];
    if (!present) node.append(child);
    else if (present.nodeName !== child.nodeName) present.replaceWith(child);
    else if (child.nodeType !== Node.TEXT_NODE) become(present, child);
    else if (present.data !== child.data) present.data = child.data;
  });
  while (node.childNodes.length > wanted.length) node.lastChild.remove();
}

function become(node, model) {
  for (const name of node.getAttributeNames()) if (!model.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of model.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  node.onclick = model.onclick;
  fill(node, [...model.childNodes]);
}

// facts makes a list of [name, value] pairs, without those that have no value.
export function facts(pairs) {
  return el(
    "dl",
    pairs.filter(([, value]) => value || value === 0).flatMap(([name, value]) => [el("dt", name), el("dd", value)]),
  );
}

export const figure = (name, value, tone = "") => el("span", el("span", name), el(`b.${tone}`, value));

export const count = (n) => n.toLocaleString("en-US");

export function duration(seconds) {
  if (seconds < 10) return `${Math.max(0, seconds).toFixed(1)} s`;
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} d`;
}

export function micros(us) {
  if (Math.abs(us) < 1000) return `${us} µs`;
  return Math.abs(us) < 1e6 ? `${Number((us / 1e3).toPrecision(3))} ms` : `${Number((us / 1e6).toPrecision(3))} s`;
}

export function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, n)) / 10));
  return `${Number((n / 1024 ** power).toFixed(1))} ${["B", "KB", "MB", "GB", "TB"][power]}`;
}

export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

// dateAndClock leaves out the date if that is today's.
export function dateAndClock(time) {
  const day = (date) => date.toLocaleDateString("sv-SE"); // which writes 2026-12-21
  const date = day(new Date(time));
  return date === day(new Date()) ? clock(time) : `${date} ${clock(time)}`;
}

export const link = (name, text, href) => Object.assign(el(name, text), { href });

export const trendLink = (name) => `#trends?${new URLSearchParams({ add: name })}`;

export const valueText = (value) => (value === null || value === undefined ? "–" : JSON.stringify(value));

// A time from a clock that was not set gives no age, as the clock may have been set since.
export const ageOf = (sample, now) =>
  sample.time && !sample.clock ? duration((Date.parse(now) - Date.parse(sample.time)) / 1000) : "";
