// One bus's frames, newest first. The bus traces only while this tab is open and not paused.

import { $, clock, count, el, fill } from "./dom.js";
import { follow, get } from "./gateway.js";

const mostRows = 300;

let listening; // the open stream's AbortController
let names; // of the buses, once known
let fresh = []; // lines that are not drawn yet
let missed = 0;
let trouble = "";
let wake = () => {};

const paused = () => $("frames-pause").ariaPressed === "true";

export function enter(_, wakeLoop) {
  wake = wakeLoop;
}

export function leave() {
  listening?.abort();
  listening = names = undefined;
}

export async function update() {
  if (!names) {
    const chosen = $("frames-bus").value;
    const { buses } = await get("api/lateness");
    names = buses.map((bus) => bus.name);
    fill(
      $("frames-bus"),
      names.map((name) => el("option", name)),
    );
    if (names.includes(chosen)) $("frames-bus").value = chosen;
  }
  if (!listening && !paused() && !$("frames").hidden && !document.hidden) listen();
  const rows = $("frames-rows");
  rows.prepend(...fresh.reverse().map((line) => row(JSON.parse(line))));
  fresh = [];
  while (rows.children.length > mostRows) rows.lastChild.remove();
  fill(
    $("frames-note"),
    trouble || `The last ${mostRows} frames${missed ? `; ${count(missed)} came too fast to be sent here` : ""}`,
  );
}

async function listen() {
  const mine = new AbortController();
  listening = mine;
  try {
    await follow(`api/frames/${encodeURIComponent($("frames-bus").value)}`, mine.signal, take);
  } catch (error) {
    if (!mine.signal.aborted) trouble = `Not listening: ${error.message}`;
  }
  if (listening === mine) leave(); // the next round tries again
}

// take parses nothing, since most of a busy bus's lines are never drawn.
function take(lines) {
  const wanted = $("frames-search").value.toLowerCase();
  for (const line of lines) missed += Number(/,"missed":(\d+)}$/.exec(line)?.[1] ?? 0);
  fresh = fresh.concat(lines.filter((line) => line.toLowerCase().includes(wanted))).slice(-mostRows);
  trouble = "";
}

function row(frame) {
  return el(
    "tr",
    el("td.faint", clock(frame.time) + frame.time.slice(19, -1)),
    el(`td.${frame.direction}`, frame.direction),
    el("td", frame.device),
    el("td", frame.meaning),
    el("td.faint", frame.hex.replace(/..(?!$)/g, "$& ")),
  );
}

function clear() {
  $("frames-rows").replaceChildren();
  fresh = [];
  missed = 0;
}

$("frames-clear").onclick = clear;
$("frames-search").oninput = clear;
$("frames-bus").onchange = () => {
  leave();
  clear();
  wake();
};
$("frames-pause").onclick = () => {
  $("frames-pause").ariaPressed = !paused();
  leave();
  wake();
};
