// The recent lines of the gateway's log, newest first: writes with who made them, alarms, and everything else.

import { $, dateAndClock, el, fill } from "./dom.js";
import { get } from "./gateway.js";

const mostOfAKind = 200; // as the gateway keeps

let boot;
let events = []; // the newest first
let kinds = "";

export async function update() {
  const answer = await get("api/events", { after: events[0]?.id ?? 0 });
  if (answer.boot !== boot && events.length > 0) {
    // the gateway has restarted, and counts from 1 again
    events = [];
    return update();
  }
  if (answer.boot === boot && answer.events.length === 0) return;
  boot = answer.boot;
  const counts = {};
  events = [...answer.events.reverse().map(describe), ...events].filter(({ kind }) => {
    counts[kind] = (counts[kind] ?? 0) + 1;
    return counts[kind] <= mostOfAKind;
  });
  draw();
}

// describe turns a line of the log into a title, its details and its origin.
function describe({ id, kind, line }) {
  const { time, level, message, origin, ...fields } = line;
  let title = message;
  if (message === "command") {
    title = `${fields.op} ${fields.path}${fields.value === undefined ? "" : ` = ${fields.value}`}: ${fields.status}`;
    for (const key of ["op", "path", "value", "status", "id"]) delete fields[key];
  }
  const text = (value) =>
    Array.isArray(value) ? value.join("; ") : typeof value === "object" ? JSON.stringify(value) : value;
  const details = Object.entries(fields)
    .map(([key, value]) => `${key}: ${text(value)}`)
    .join(" · ");
  const tone = { warn: "stale", error: "bad" }[level] ?? (message === "alarm active" ? "stale" : "");
  return { id, kind, time, title, details, origin, tone };
}

function draw() {
  const words = $("events-search").value.toLowerCase().split(/\s+/);
  const shown = events.filter(
    ({ kind, title, details, origin = "" }) =>
      (!kinds || kinds.split(" ").includes(kind)) &&
      words.every((word) => `${title} ${details} ${origin}`.toLowerCase().includes(word)),
  );
  fill($("events-list"), shown.map(row), shown.length === 0 && el("p.empty", "No event matches."));
}

function row({ time, title, details, origin, tone }) {
  return el(
    "div.entry",
    el("span.faint", dateAndClock(time)),
    el("div", el(`b.${tone}`, title), details && el("span.faint", ` ${details}`)),
    el("span", origin),
  );
}

$("events-search").oninput = draw;
for (const choice of $("events-kinds").children) {
  choice.onclick = () => {
    kinds = choice.dataset.kinds;
    for (const other of $("events-kinds").children) other.ariaPressed = other === choice;
    draw();
  };
}
