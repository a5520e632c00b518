// Trend lines. The gateway keeps no history for the page, so a line holds what the
// page saw while the variable was on the screen, and has a gap wherever it saw no good value.

import { svg } from "./dom.js";

const kept = 5 * 60000; // ms
const closest = 250;
const longestStep = 5000;
const mostVariables = 400;

const histories = new Map(); // by name, the longest unseen first

function numberOf({ quality, value }) {
  if (quality !== "good" || value === null || typeof value === "string") return NaN;
  return Array.isArray(value) ? NaN : Number(value.rawJSON ?? value);
}

export function record(reading) {
  const now = performance.now();
  const points = histories.get(reading.name) ?? [];
  histories.delete(reading.name);
  histories.set(reading.name, points);
  if (histories.size > mostVariables) histories.delete(histories.keys().next().value);
  if (!(now - points.at(-1)?.at < closest)) points.push({ at: now, y: numberOf(reading) });
  while (now - points[0].at > kept) points.shift();
}

// draw returns a picture of the last span milliseconds, and its range of values.
export function draw(name, span) {
  const now = performance.now();
  const points = (histories.get(name) ?? []).filter(({ at }) => now - at <= span);
  const values = points.map(({ y }) => y).filter(Number.isFinite);
  const low = Math.min(...values);
  const high = Math.max(...values);
  let path = "";
  points.forEach(({ at, y }, i) => {
    if (!Number.isFinite(y)) return;
    const joined = i > 0 && Number.isFinite(points[i - 1].y) && at - points[i - 1].at < longestStep;
    const height = high > low ? (y - low) / (high - low) : 0.5;
    path += `${joined ? "L" : "M"}${(100 - (100 * (now - at)) / span).toFixed(2)} ${(92 - 84 * height).toFixed(1)}`;
  });
  const picture = svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true }, svg("path", { d: path }));
  return { picture, low, high };
}

// seenFor returns how many milliseconds of a variable's history there are.
export const seenFor = (name) => performance.now() - (histories.get(name)?.[0].at ?? performance.now());
