// The small trend lines in lists. A line starts with the gateway's history, and goes on with what the
// page sees while the variable is on the screen. It has a gap wherever the value was not good.

import { svg } from "./dom.js";
import { get } from "./gateway.js";

const kept = 5 * 60000; // ms
const closest = 250;
const longestStep = 5000;
const mostVariables = 400;
const mostInARequest = 16;

const histories = new Map(); // by name, the longest unseen first

export function numberOf({ quality = "good", value }) {
  if (quality !== "good" || value === null || typeof value === "string") return NaN;
  return Array.isArray(value) ? NaN : Number(value.rawJSON ?? value);
}

// loadHistory fetches the last span milliseconds of those variables that the page has not seen lately.
export async function loadHistory(names, span) {
  const unseen = names.filter((name) => !(performance.now() - histories.get(name)?.at(-1)?.at < longestStep));
  for (let i = 0; i < unseen.length; i += mostInARequest) {
    const paths = unseen.slice(i, i + mostInARequest).map((name) => ["path", name]);
    const { now_ms: now, trends } = await get("api/history", [...paths, ["seconds", span / 1000]]);
    const shift = performance.now() - now;
    for (const { name, points } of trends) {
      // A point of the history holds until the next one, so each becomes a level piece of the line.
      histories.set(
        name,
        points.flatMap(({ t, v, quality }, n) => {
          const y = numberOf({ quality, value: v });
          return [Math.max(t, now - span + 500), points[n + 1]?.t ?? now].map((at) => ({
            at: at + shift,
            y,
            held: true,
          }));
        }),
      );
    }
  }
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
  points.forEach(({ at, y, held }, i) => {
    if (!Number.isFinite(y)) return;
    const joined = i > 0 && Number.isFinite(points[i - 1].y) && (held || at - points[i - 1].at < longestStep);
    const height = high > low ? (y - low) / (high - low) : 0.5;
    path += `${joined ? "L" : "M"}${(100 - (100 * (now - at)) / span).toFixed(2)} ${(92 - 84 * height).toFixed(1)}`;
  });
  const picture = svg(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true },
    svg("path", { d: path }),
  );
  return { picture, low, high };
}

// seenFor returns how many milliseconds of a variable's history there are.
export const seenFor = (name) => performance.now() - (histories.get(name)?.[0]?.at ?? performance.now());
