// The list of variables. Only the rows in view are fetched and drawn; the gateway does the searching.

import { $, ageOf, button, count, duration, el, facts, fill, link, trendLink, valueText, visible } from "./dom.js";
import { about, get, mayCommand } from "./gateway.js";
import { ask } from "./command.js";
import * as tree from "./tree.js";
import * as trend from "./trend.js";

const rowHeight = 30; // px
const spareRows = 10; // beyond each edge
const rowSpan = 60000; // ms of trend

let quality = "";
let sort = ""; // a column, with - before it for descending
let selected = "";
let shown = { variables: [] };
let wake = () => {};

export function enter(query, wakeLoop) {
  wake = wakeLoop;
  tree.onChoice(refilter);
  if (query.size === 0) return;
  $("search").value = query.get("q") ?? "";
  tree.choose(query.get("bus") ?? "", query.get("device") ?? "");
  refilter();
}

export async function update() {
  const offset = Math.max(0, Math.floor($("list").scrollTop / rowHeight) - spareRows);
  const limit = Math.ceil($("list").clientHeight / rowHeight) + 2 * spareRows;
  const filter = { q: $("search").value, quality, writable: $("writable").checked, ...tree.choice };
  const query = { ...filter, sort, offset, limit, addresses: true };
  [shown] = await Promise.all([get("api/variables", query), updateDetail(), tree.update()]);
  await trend
    .loadHistory(
      shown.variables.map((v) => v.name),
      rowSpan,
    )
    .catch(() => {}); // the lines then start now
  shown.variables.forEach(trend.record);
  $("list").ariaRowCount = shown.matched;
  $("extent").style.height = `${shown.matched * rowHeight}px`;
  $("rows").style.top = `${offset * rowHeight}px`;
  $("no-match").hidden = shown.matched > 0;
  fill($("rows"), shown.variables.map(row));
  for (const choice of $("qualities").children) {
    const name = choice.dataset.quality;
    const number = shown.counts[name || "all"];
    choice.lastChild.className = number > 0 ? name : "";
    fill(choice.lastChild, count(number));
  }
}

const takesSet = (v) => mayCommand() && v.access !== "read";

function qualityOf(v) {
  if (v.access === "write") return el("span.faint", "write-only");
  return el(
    "span",
    el(`span.state.${v.quality}`, v.quality),
    v.reason && el("span.faint", ` · ${v.reason}`),
    v.clock && el("span.faint", " · the clock was not set"),
  );
}

function row(v) {
  const cut = v.name.lastIndexOf("/") + 1;
  const cells = [
    el("span", el("span.faint", v.name.slice(0, cut)), v.name.slice(cut), v.label && el("span.label", v.label)),
    el(v.quality === "good" ? "span.value" : "span.value.old", v.text ?? valueText(v.value)),
    el("span.faint", v.unit),
    qualityOf(v),
    el("span.age.faint", ageOf(v, shown.time)),
    el("span.address.faint", v.address),
    el("span.trend", trend.draw(v.name, rowSpan).picture),
    el(
      "span",
      takesSet(v) &&
        button("button.small", "Set", (event) => {
          event.stopPropagation();
          ask("set", v);
        }),
    ),
  ];
  for (const cell of cells) cell.role = "gridcell";
  // These are the cells that can be cut short.
  cells[0].title = visible([v.name, v.label].filter(Boolean).join(": "));
  cells[1].title = visible(valueText(v.value));
  cells[3].title = visible(v.reason ?? "");
  cells[5].title = visible(v.address ?? "");
  const node = Object.assign(el("div.row", cells), {
    role: "row",
    ariaSelected: v.name === selected,
    onclick: () => select(v.name),
  });
  node.dataset.name = v.name;
  return node;
}

function select(name) {
  selected = name;
  wake();
}

async function updateDetail() {
  const requests = selected && [get("api/variables", { path: selected }), get(`api/location/${selected}`)];
  const answer =
    requests &&
    (await Promise.all(requests).catch((error) => {
      if (error.status !== 404) throw error;
      selected = ""; // a reload has removed it
    }));
  $("detail").hidden = !answer;
  if (!answer) return;
  const [{ variables, time }, where] = answer;
  fill($("detail"), detail(variables.find((v) => v.name === selected) ?? variables[0], time, where));
}

function detail(v, now, where) {
  trend.record(v);
  const span = Math.max(rowSpan, trend.seenFor(v.name));
  const { picture, low, high } = trend.draw(v.name, span);
  const text = valueText(v.value);
  return [
    el(
      "div.title",
      el("div", el("h2", v.name), el("p.faint", v.label)),
      Object.assign(
        button("button.plain", "×", () => select("")),
        { ariaLabel: "Close" },
      ),
    ),
    el(
      "div",
      el(
        `p.big.${text.length > 20 ? "long" : ""}.${v.quality === "good" ? "" : "faint"}`,
        text,
        el("small", v.text ?? v.unit),
      ),
      qualityOf(v),
    ),
    el(
      "div",
      low <= high && [
        picture,
        el("div.scale", el("span", `last ${duration(span / 1000)}`), el("span", `${low} to ${high}`)),
      ],
    ),
    el(
      "div.buttons",
      takesSet(v) && button("button.primary", "Set…", () => ask("set", v)),
      mayCommand() && v.access !== "write" && button("button", "Read now…", () => ask("refresh", v)),
      v.access !== "write" && link("a.button", "Trend", trendLink(v.name)),
    ),
    facts([
      ["Acquired", v.time?.replace("T", " ").replace(/\d{3}Z/, " UTC")],
      ["Age", ageOf(v, now)],
      ["Sequence", v.seq],
      ["Type", v.type],
      ["Period", v.period],
      ["Scale", v.scale],
      ["Offset", v.offset],
      ["Access", v.access],
      ["Write limits", writeLimits(v)],
      ["Follows", v.follows],
      ["Alarm", v.alarm],
      ["Bus", where.bus],
      ["Device", where.device_address],
      ["Address", where.address],
      ...where.topics.map(({ uplink, topic }) => [`Topic on ${uplink}`, el("code", topic)]),
    ]),
    !about.commands && v.access !== "read" && el("p.faint", "To write from here, set console.commands and a token."),
  ];
}

function writeLimits({ min, max }) {
  if (min === undefined) return max !== undefined && `up to ${valueText(max)}`;
  return max === undefined ? `from ${valueText(min)}` : `${valueText(min)} to ${valueText(max)}`;
}

function refilter() {
  $("list").scrollTop = 0;
  wake();
}

function step(by) {
  const next = shown.variables[shown.variables.findIndex((v) => v.name === selected) + by];
  if (!next) return;
  const top = $("rows").offsetTop + shown.variables.indexOf(next) * rowHeight;
  $("list").scrollTop = Math.max(Math.min($("list").scrollTop, top), top + 2 * rowHeight - $("list").clientHeight);
  select(next.name);
}

$("search").oninput = () => {
  history.replaceState(null, "", `#variables?${new URLSearchParams({ q: $("search").value })}`);
  refilter();
};
$("writable").onchange = refilter;
$("list").onscroll = () => wake();
$("list").onkeydown = (event) => {
  const action = { ArrowDown: () => step(1), ArrowUp: () => step(-1), Escape: () => select("") }[event.key];
  if (!action) return;
  event.preventDefault();
  action();
};
for (const choice of $("qualities").children) {
  choice.onclick = () => {
    quality = choice.dataset.quality;
    for (const other of $("qualities").children) other.ariaPressed = other === choice;
    refilter();
  };
}
// A click on a column's heading sorts by it, a second click reverses that, and a third restores the file's order.
const headings = [...$("list").querySelectorAll("[data-sort]")];
for (const heading of headings) {
  const column = heading.dataset.sort;
  heading.onclick = () => {
    sort = { [column]: `-${column}`, [`-${column}`]: "" }[sort] ?? column;
    for (const other of headings) other.parentNode.ariaSort = null;
    if (sort) heading.parentNode.ariaSort = sort === column ? "ascending" : "descending";
    refilter();
  };
}
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input") || $("variables").hidden) return;
  event.preventDefault();
  $("search").select();
});
