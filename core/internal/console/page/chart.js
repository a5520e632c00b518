// One chart of the Trends tab, drawn by uPlot. It has the variables that share a unit.

import { clock, el, valueText, visible } from "./dom.js";
import { numberOf } from "./trend.js";
import uPlot from "./uplot/uPlot.esm.js";

const colours = ["#2f7de1", "#e07b00", "#1f9d55", "#d43f6a", "#8b5cd6", "#0e9aa7", "#a07a2c", "#7a8796"];
const style = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(name);

// align gives the trends one axis of time, as uPlot needs. A point holds until the next one, so
// each column repeats its last point at the others' times. It returns the times and the columns of points.
function align(trends, from, to) {
  const all = new Set([from, to]);
  for (const { points } of trends) {
    let previous = -Infinity;
    for (const point of points) {
      point.t = Math.max(point.t, previous + 0.01); // two points within a millisecond must both be drawn
      previous = point.t;
      all.add(point.t);
      if (point.quality) all.add(point.t - 0.005); // the line runs right up to its gap
    }
  }
  const times = [...all].filter((t) => t >= from && t <= to).sort((a, b) => a - b);
  const columns = trends.map(({ points }) => {
    let next = 0;
    return times.map((t) => {
      while (next < points.length && points[next].t <= t) next++;
      return points[next - 1];
    });
  });
  return { times, columns };
}

function plotted(point) {
  const y = point ? numberOf({ quality: point.quality, value: point.v }) : NaN;
  return Number.isFinite(y) ? y : null; // uPlot leaves a gap at null
}

// A Chart keeps its set of variables. onZoom hears of a range of time that the user has dragged over.
export class Chart {
  node = el("div.card");
  #columns = [];
  #range = [0, 1];
  #plot;

  constructor(trends, colourOf, onZoom) {
    const isBool = trends[0].type === "bool";
    const axis = { stroke: style("--faint"), grid: { stroke: style("--line"), width: 1 }, ticks: { show: false } };
    // With no cursor on the chart, the legend has the newest values.
    const pointAt = (series, index) => this.#columns[series - 1]?.at(index ?? -1);
    const describe = (point, unit) =>
      !point ? "–" : (point.quality ?? point.text ?? `${valueText(point.v)} ${unit ?? ""}`);
    this.#plot = new uPlot(
      {
        width: 300,
        height: isBool ? 110 : 220,
        ms: 1,
        padding: [14, 24, 0, 0],
        cursor: {
          sync: { key: "trends" },
          y: false,
          drag: { setScale: false },
          bind: { dblclick: () => null },
          // The cursor reads the point that was in force, which need not be the nearest.
          dataIdx: (plot, _, nearest, time) => (plot.data[0][nearest] > time && nearest > 0 ? nearest - 1 : nearest),
        },
        hooks: {
          // By itself uPlot renews the legend only when the cursor reaches another point, which leaves its time behind.
          setCursor: [(plot) => plot.setLegend()],
          setSelect: [
            (plot) => {
              const { left, width } = plot.select;
              if (width > 4) onZoom([left, left + width].map((x) => Math.round(plot.posToVal(x, "x"))));
              plot.setSelect({ width: 0, height: 0 }, false);
            },
          ],
        },
        scales: { x: { range: () => this.#range }, y: isBool ? { range: [-0.15, 1.15] } : {} },
        axes: [
          { ...axis, size: 30, space: 80, values: (_, times) => times.map((t) => timeLabel(t, times)) },
          isBool
            ? { ...axis, size: 72, splits: [0, 1], values: ["false", "true"] }
            : { ...axis, size: 52, labelSize: 20, label: visible(trends[0].unit ?? " "), values: numberLabels },
        ],
        series: [
          {
            label: "Time",
            value: (plot, t) => (t === null ? "latest" : exactClock(plot.posToVal(plot.cursor.left, "x"))),
          },
          ...trends.map(({ name, unit }) => ({
            label: visible(name),
            stroke: colours[colourOf(name) % colours.length],
            width: 1.5,
            points: { show: false },
            paths: uPlot.paths.stepped({ align: 1 }),
            value: (_, __, series, index) => visible(describe(pointAt(series, index), unit)),
          })),
        ],
      },
      [[], ...trends.map(() => [])],
      this.node,
    );
  }

  show(trends, from, to) {
    const { times, columns } = align(trends, from, to);
    this.#columns = columns;
    this.#range = [from, to];
    if (this.#plot.width !== this.node.clientWidth) {
      this.#plot.setSize({ width: this.node.clientWidth, height: this.#plot.height });
    }
    this.#plot.setData([times, ...columns.map((column) => column.map(plotted))]);
  }

  destroy() {
    this.#plot.destroy();
  }
}

const exactClock = (time) => `${clock(time)}.${String(Math.floor(time % 1000)).padStart(3, "0")}`;

function timeLabel(time, all) {
  const step = all[1] - all[0];
  if (step >= 86400000) return new Date(time).toLocaleDateString("sv-SE");
  return step < 1000 ? exactClock(time).slice(3) : clock(time);
}

// numberLabels shortens numbers that are too wide for the axis.
function numberLabels(_, numbers) {
  const notation = numbers.some((n) => Math.abs(n) >= 1e6) ? "compact" : "standard";
  return numbers.map((n) => n.toLocaleString("en-US", { notation, maximumSignificantDigits: 6 }));
}
