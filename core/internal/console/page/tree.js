// The tree of buses and devices beside the list of variables. Choosing a branch narrows the list.

import { $, button, count, el, fill } from "./dom.js";
import { get } from "./gateway.js";

const interval = 2000; // ms
const mostOpenDevices = 24; // a tree with more starts with its buses folded

// choice is the part of the list's query that the tree sets.
export const choice = { bus: "", device: "" };

const narrow = matchMedia("(max-width: 820px)");
const toggled = new Set(); // the buses that the user has folded or unfolded
let buses = [];
let fetchedAt = -Infinity;
let chosen = () => {};

export function onChoice(listener) {
  chosen = listener;
}

export function choose(bus, device) {
  Object.assign(choice, { bus, device });
  if (narrow.matches) $("tree").open = false;
  draw();
  chosen();
}

export async function update() {
  if (performance.now() - fetchedAt < interval) return;
  ({ buses } = await get("api/tree"));
  fetchedAt = performance.now();
  draw();
}

function draw() {
  const startOpen = buses.reduce((sum, bus) => sum + (bus.devices?.length ?? 0), 0) <= mostOpenDevices;
  const all = { name: "All", variables: buses.reduce((sum, bus) => sum + bus.variables, 0) };
  fill(
    $("tree-choice"),
    choice.device ? `Device ${choice.device}` : choice.bus ? `Bus ${choice.bus}` : "Buses and devices",
  );
  fill(
    $("branches"),
    el("div.branch", branch(all, "", "")),
    buses.flatMap((bus) => {
      const open = startOpen !== toggled.has(bus.name);
      const fold = button("button.fold", open ? "▾" : "▸", () => {
        if (!toggled.delete(bus.name)) toggled.add(bus.name);
        draw();
      });
      Object.assign(fold, { ariaExpanded: open, ariaLabel: `The devices of ${bus.name}` });
      const devices = open ? (bus.devices ?? []) : [];
      return [
        el("div.branch", fold, branch(bus, bus.name, "")),
        ...devices.map((device) => el("div.branch.leaf", branch(device, "", device.name))),
      ];
    }),
  );
}

function branch({ name, variables, lost }, bus, device) {
  const parts = [el(lost ? "span.clip.state.bad" : "span.clip", name), el("span.faint", count(variables))];
  const node = button("button.name", parts, () => choose(bus, device));
  Object.assign(node.dataset, { bus, device });
  return Object.assign(node, { ariaPressed: choice.bus === bus && choice.device === device });
}

$("tree").open = !narrow.matches;
narrow.onchange = () => {
  $("tree").open = !narrow.matches;
};
