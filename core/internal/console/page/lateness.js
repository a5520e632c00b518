// The plot of how late a bus thread woke. Both axes are logarithmic: the few slow
// wake-ups are what matters, and a linear scale would hide them.

import { count, micros, svg } from "./dom.js";

const [width, height, left, top, bottom] = [400, 104, 30, 6, 16];
const barsInADecade = 8;

export function plot({ buckets, max_us: max }) {
  const decades = Math.max(4, Math.ceil(Math.log10(max + 2)));
  const bars = new Map();
  for (const bucket of buckets) {
    const bar = Math.floor(Math.log10(Math.max(1, Math.min(bucket.top_us, max))) * barsInADecade);
    bars.set(bar, (bars.get(bar) ?? 0) + bucket.count);
  }
  const levels = Math.max(1, Math.ceil(Math.log10(Math.max(1, ...bars.values()))));
  const floor = height - bottom;
  const x = (decade) => left + (decade / decades) * (width - left - 20);
  const y = (n) => floor - ((Math.log10(n) + 0.3) / (levels + 0.3)) * (floor - top); // so that a count of 1 shows

  const parts = [svg("line", { x1: left, x2: x(decades), y1: floor, y2: floor })];
  for (let decade = 0; decade <= decades; decade++) {
    parts.push(
      svg("line", { x1: x(decade), x2: x(decade), y1: top, y2: floor + 3 }),
      svg("text", { x: x(decade), y: height - 2, "text-anchor": "middle" }, micros(10 ** decade)),
    );
  }
  for (const n of [1, 10 ** levels]) {
    parts.push(
      svg(
        "text",
        { x: left - 4, y: y(n) + 3, "text-anchor": "end" },
        n.toLocaleString("en-US", { notation: "compact" }),
      ),
    );
  }
  for (const [bar, n] of bars) {
    const [from, to] = [bar / barsInADecade, (bar + 1) / barsInADecade];
    parts.push(
      svg(
        "rect",
        { x: x(from), y: y(n), width: x(to) - x(from) - 1, height: floor - y(n) },
        svg("title", {}, `${count(n)} up to ${micros(Math.round(10 ** to))}`),
      ),
    );
  }
  return svg(
    "svg",
    { class: "histogram", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Wake-ups by lateness" },
    parts,
  );
}
