// Trends from the gateway's history. Variables that share a unit share a chart, and all charts share a cursor.
// The chosen variables are in the page's address, so a set of trends can be bookmarked.

import { $, button, count, dateAndClock, el, fill, link, valueText } from "./dom.js";
import { get, getFile } from "./gateway.js";

const mostVariables = 8;
const mostTexts = 20; // rows for a string
const interval = 1000; // ms

let chosen = [];
let history = { trends: [] };
let fetchedAt = -Infinity;
let zoom; // the range of time that the user has dragged over, if any
let layout = ""; // names the charts that are on the screen
let charts = [];
let trouble = "";
let wake = () => {};

const paused = () => $("trends-pause").ariaPressed === "true";
const query = () => [...chosen.map((name) => ["path", name]), ["seconds", $("trends-span").value]];

export function enter(address, wakeLoop) {
  wake = wakeLoop;
  const kept = address.has("path") ? address.getAll("path") : chosen;
  choose([...kept, ...address.getAll("add")]);
}

function choose(names) {
  chosen = [...new Set(names)].slice(-mostVariables);
  window.history.replaceState(null, "", `#trends?${new URLSearchParams(chosen.map((name) => ["path", name]))}`);
  fill(
    $("trends-chosen"),
    chosen.map((name) =>
      Object.assign(
        button("button", `${name} ×`, () => choose(chosen.filter((other) => other !== name))),
        { ariaPressed: true, ariaLabel: `Remove ${name}` },
      ),
    ),
  );
  $("trends-export").disabled = chosen.length === 0;
  setPaused(false);
}

function setPaused(on) {
  $("trends-pause").ariaPressed = on;
  zoom = undefined;
  fetchedAt = -Infinity;
  wake();
}

export async function update() {
  // The chart library is larger than the rest of the page, so only this tab loads it.
  const [{ Chart }] = await Promise.all([import("./chart.js"), offerMatches(), fetchHistory()]);
  if (!$("trends").hidden) draw(Chart);
}

async function fetchHistory() {
  if (paused() || performance.now() - fetchedAt < interval) return;
  fetchedAt = performance.now();
  trouble = "";
  try {
    history = chosen.length > 0 ? await get("api/history", [...query(), ["record", true]]) : { trends: [] };
  } catch (error) {
    fetchedAt = -Infinity;
    if (error.status !== 404) throw error;
    [history, trouble] = [{ trends: [] }, `No trends: ${error.message}. Remove it above.`];
  }
}

// matchesOf returns the names of the first variables that match a search, and are not chosen yet.
async function matchesOf(q) {
  const { variables } = await get("api/variables", { q, limit: 12 });
  return variables.filter((v) => v.access !== "write" && !chosen.includes(v.name)).map((v) => v.name);
}

async function offerMatches() {
  const q = $("trends-search").value.trim();
  const names = q || chosen.length === 0 ? await matchesOf(q) : [];
  const offers = names.map((name) => button("button", `+ ${name}`, () => add(name)));
  fill($("trends-matches"), offers, q && names.length === 0 && el("span.faint", "No other variable matches."));
}

function add(name) {
  $("trends-search").value = "";
  choose([...chosen, name]);
}

// addTyped asks the gateway again, because the offers on the screen may be those of an earlier search.
async function addTyped() {
  const q = $("trends-search").value.trim();
  const names = q ? await matchesOf(q).catch(() => []) : [];
  if (names.length > 0) add(names.includes(q) ? q : names[0]);
}

function draw(Chart) {
  const { trends, now_ms: now } = history;
  const recorded = trends.filter((trend) => trend.recorded);
  const numbers = recorded.filter((trend) => trend.type !== "string");
  const groups = [
    ...Map.groupBy(numbers, ({ name, type, unit }) => (type === "bool" ? `bool ${name}` : unit)).values(),
  ];
  const wanted = JSON.stringify(groups.map((group) => group.map(({ name, type, unit }) => [name, type, unit])));
  if (wanted !== layout) {
    layout = wanted;
    for (const chart of charts) chart.destroy();
    charts = groups.map((group) => new Chart(group, (name) => chosen.indexOf(name), zoomTo));
    $("trends-charts").replaceChildren(...charts.map((chart) => chart.node));
  }
  // The axis starts with the oldest point if the history is shorter than the span, but covers at least 10 s.
  const oldest = Math.min(now - 10000, ...numbers.map(({ points }) => points[0]?.t ?? now));
  const [from, to] = zoom ?? [Math.max(oldest, now - 1000 * $("trends-span").value), now];
  charts.forEach((chart, i) => chart.show(groups[i], from, to));
  fill($("trends-texts"), recorded.filter((trend) => trend.type === "string").map(texts));
  fill(
    $("trends-notes"),
    trouble && el("p.bad", trouble),
    trends.map(note),
    zoom && el("p.faint", "Zoomed in and paused. Press Pause to go back."),
    chosen.length === 0 && el("p.empty", `Choose up to ${mostVariables} variables.`),
  );
}

function zoomTo(range) {
  setPaused(true);
  zoom = range;
}

function note({ name, type, recorded, missed }) {
  if (recorded)
    return missed > 0 && el("p.stale", `${name}: ${count(missed)} samples were missed, so a peak may be absent.`);
  const cause =
    type === "bytes" || type === "any" ? `its type is ${type}` : "it is write-only, or trend_memory is too small";
  return el("p.faint", `${name} has no trend: ${cause}.`);
}

// texts lists the latest changes of a string, which has no curve.
function texts({ name, points }) {
  return el(
    "div.card",
    el("div.title.bar", el("h2", name)),
    points
      .slice(-mostTexts)
      .reverse()
      .map(({ t, v, quality }) =>
        el(
          "div.entry",
          el("span.faint", dateAndClock(t)),
          quality ? el(`span.state.${quality}`, quality) : el("code", valueText(v)),
        ),
      ),
  );
}

async function exportCSV() {
  try {
    const file = await getFile("api/history", [...query(), ["format", "csv"]]);
    const address = URL.createObjectURL(await file.blob());
    Object.assign(link("a", "", address), { download: "trends.csv" }).click();
    setTimeout(() => URL.revokeObjectURL(address), 60000);
  } catch (error) {
    alert(`No export: ${error.message}`);
  }
}

$("trends-search").oninput = () => wake();
$("trends-search").onkeydown = (event) => {
  if (event.key === "Enter") addTyped();
};
$("trends-span").onchange = () => setPaused(false);
$("trends-pause").onclick = () => setPaused(!paused());
$("trends-export").onclick = exportCSV;
