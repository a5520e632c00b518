// Buses: each with its lateness, its devices and its schedule.

import { $, button, count, duration, el, facts, figure, fill, link, micros } from "./dom.js";
import { about, get, mayCommand } from "./gateway.js";
import { ask } from "./command.js";
import { plot } from "./lateness.js";

const mostDevices = 50; // listed for a bus, the lost ones first
// The counters that a sound bus leaves at zero.
const troubles = new RegExp(
  "error|bad|malformed|missed|lost|loss|drop|unanswered|resend|nack|late_|fail|" +
    "overrun|refused|offs|wrong|faulty|without_room|short|unreported|forced|discarded|echo",
);

let configuration; // the boot and the count of reloads that the cards were made for
let cards = [];
let justOpened = false;

export function enter() {
  justOpened = true;
}

// overBound reports whether a bus has measured a latency above the bound that was proved for it.
const overBound = (metrics = {}) => metrics.latency_bound_us > 0 && metrics.worst_latency_us > metrics.latency_bound_us;

// troubleOf returns what is worst on a bus, with a rank that is higher for worse trouble, or nothing.
function troubleOf(bus, warnings = []) {
  const devices = bus.devices ?? [];
  const lost = devices.filter((d) => d.state === "lost").length;
  const subjects = [`bus ${bus.name}: `, ...devices.map((d) => `device ${d.name}: `)];
  if (!bus.running) return { rank: 4 };
  if (lost) return { rank: 3, text: `${count(lost)} lost` };
  if ([bus, ...devices].some(({ metrics }) => overBound(metrics))) return { rank: 2, text: "latency over its bound" };
  if (warnings.some((text) => subjects.some((subject) => text.startsWith(subject))))
    return { rank: 1, text: "warning" };
}

export async function update() {
  const [status, lateness] = await Promise.all([get("api/status"), get("api/lateness")]);
  const shown = `${status.boot} ${status.reloads}`;
  if (`${lateness.boot} ${lateness.reloads}` !== shown) return; // it was reloaded in between
  if (shown !== configuration) {
    configuration = shown;
    cards = status.buses.map((bus) =>
      el("article.card", el("div.title.bar"), el("div.panes"), !bus.source && schedule(bus.name)),
    );
    $("buses").replaceChildren(...cards, ...disabledCards(status));
  }
  const worst = status.buses.map((bus) => troubleOf(bus, status.warnings));
  status.buses.forEach((bus, i) => {
    cards[i].classList.toggle("troubled", Boolean(worst[i]));
    const [title, panes] = cards[i].children;
    fill(
      title,
      el("h2", bus.name),
      el("span.faint", bus.type),
      bus.running ? el("span.state.good", "running") : el("span.state.bad", "not running"),
      worst[i]?.text && el("span.state.bad", worst[i].text),
      bus.source
        ? el("span.faint", "a source, with no timing proof")
        : bus.realtime
          ? el("span.state.good", "real-time")
          : el("span.state.stale", "no real-time priority"),
    );
    fill(panes, !bus.source && latenessPane(bus.lateness_us, lateness.buses[i]), devicesPane(bus, status.time));
  });
  const ranks = worst.map((trouble) => trouble?.rank ?? 0);
  if (justOpened && ranks.some(Boolean)) cards[ranks.indexOf(Math.max(...ranks))].scrollIntoView({ block: "start" });
  justOpened = false;
}

// disabledCards returns a card that names what is disabled, or none if nothing is.
function disabledCards({ disabled_buses: buses, disabled_devices: devices }) {
  if (!buses && !devices) return [];
  const list = (what, names) => names && el("p.faint", `${what}: ${names.join(", ")}`);
  return [
    el(
      "article.card",
      el("div.title.bar", el("h2", "Disabled")),
      el("div.pane", list("Buses", buses), list("Devices", devices)),
    ),
  ];
}

function latenessPane(late, histogram) {
  return el(
    "div.pane",
    el("h3", "Wake-up lateness"),
    el(
      "div.figures",
      [
        ["median", late.p50],
        ["99%", late.p99],
        ["99.9%", late.p999],
        ["worst", late.max],
      ].map(([name, us]) => figure(name, late.count ? micros(us) : "–")),
      figure("wake-ups", count(late.count)),
    ),
    plot(histogram),
  );
}

function devicesPane(bus, now) {
  const all = bus.devices ?? [];
  const listed =
    all.length <= mostDevices
      ? all
      : [...all].sort((a, b) => (a.state === "online") - (b.state === "online")).slice(0, mostDevices);
  const { lost_samples, unreported_events, forced_rests } = bus;
  return el(
    "div.pane",
    el("h3", "Devices"),
    el(
      "div",
      listed.map((d) => device(d, now)),
      all.length > listed.length &&
        el(
          "div.device",
          el("span"),
          el("span.faint", `and ${count(all.length - listed.length)} more, which fieldbridge status lists`),
        ),
      el(
        "div.device",
        el("span.faint", "whole bus"),
        counters({ lost_samples, unreported_events, forced_rests, ...bus.metrics }),
      ),
    ),
  );
}

function device(d, now) {
  const tone = { online: "good", lost: "bad" }[d.state] ?? "stale";
  const methods = mayCommand() ? about.methods.filter((m) => m.name.startsWith(`${d.name}/`)) : [];
  return el(
    "div.device",
    link("a.clip", d.name, `#variables?${new URLSearchParams({ device: d.name })}`),
    el(
      "span",
      el(`span.state.${tone}`, d.state),
      el("span.faint", d.since && ` for ${duration((Date.parse(now) - Date.parse(d.since)) / 1000)}`),
      d.reason && ` · ${d.reason}`,
    ),
    d.metrics && counters(d.metrics),
    methods.length > 0 &&
      el(
        "div.buttons",
        methods.map((m) => button("button.small", `Call ${m.name.slice(d.name.length + 1)}`, () => ask("call", m))),
      ),
  );
}

// counters shows those that are not zero, with the troubles first.
function counters(metrics) {
  const entries = Object.entries(metrics).filter(
    ([name, value]) => value !== 0 && !(name.endsWith("_bound_us") && value < 0),
  );
  const wrong = entries.filter(([name]) => troubles.test(name));
  const over = overBound(metrics);
  const tone = ([name]) => (over && name === "worst_latency_us" ? "bad" : "");
  return el(
    "div.counters",
    over && el("span.state.bad", `latency ${micros(metrics.worst_latency_us)} is over its bound`),
    wrong.length > 0 ? wrong.map((entry) => counter(entry, "stale")) : !over && el("span", "no errors"),
    entries.filter((entry) => !wrong.includes(entry)).map((entry) => counter(entry, tone(entry))),
  );
}

function counter([name, value], tone) {
  let text = typeof value === "number" ? count(value) : value;
  if (name.endsWith("_us")) text = micros(value);
  if (name.endsWith("_id")) text = `0x${value.toString(16).toUpperCase()}`;
  return el(`span.${tone}`, `${name.replace(/_us$/, "").replaceAll("_", " ")} `, el("b", text));
}

// schedule is a fold that fetches a channel's proof when it is opened.
function schedule(bus) {
  const pane = el("div.pane");
  const load = async (channel) => {
    try {
      const proof = await get(`api/schedule/${encodeURIComponent(bus)}`, { channel }, 60000);
      pane.replaceChildren(...proofParts(proof, load));
    } catch (error) {
      pane.replaceChildren(el("p.bad", `No schedule: ${error.message}`));
    }
  };
  const fold = el("details", el("summary", "Schedule and proof"), pane);
  fold.ontoggle = () => fold.open && load("");
  return fold;
}

function proofParts(proof, load) {
  const choice = el(
    "select",
    proof.channels.map((name) => el("option", name)),
  );
  Object.assign(choice, {
    value: proof.channel,
    ariaLabel: "Channel",
    hidden: proof.channels.length < 2,
    onchange: () => load(choice.value),
  });
  const [tone, verdict] = { yes: ["good", "by analysis, every deadline is met"], void: ["stale", "not proved"] }[
    proof.verdict
  ] ?? ["bad", "by analysis, deadlines can be missed"];
  return [
    el(
      "div.toolbar",
      choice,
      el(`span.state.${tone}`, verdict),
      el("span.faint", `utilisation ${(100 * proof.utilisation).toFixed(1)}%`),
    ),
    ...(proof.notes ?? []).map((note) => el("p.stale", note)),
    proof.svg ? picture(proof.svg) : el("p.faint", "This channel has no static schedule to draw."),
    facts(proof.facts ?? []),
  ];
}

// picture shows SVG as an image, in which nothing can run.
function picture(text) {
  const src = URL.createObjectURL(new Blob([text], { type: "image/svg+xml" }));
  return Object.assign(el("img"), { src, alt: "The schedule", onload: () => URL.revokeObjectURL(src) });
}
