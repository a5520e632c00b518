// Uplinks, with their backlog and spool, the Modbus server, and the gateway's own processes.

import { $, bytes, count, dateAndClock, duration, el, facts, figure, fill } from "./dom.js";
import { get } from "./gateway.js";
import * as trend from "./trend.js";

const rateSpan = 3000; // ms
const backlogSpan = 120000;

const marks = new Map(); // by uplink: where the present measurement of its rate began

export async function update() {
  const status = await get("api/status");
  fill(
    $("uplinks"),
    status.uplinks.map(uplink),
    status.modbus_server && modbusServer(status.modbus_server),
    gateway(status),
  );
}

function rateOf({ name, delivered }) {
  const now = performance.now();
  const mark = marks.get(name);
  if (!mark || delivered < mark.delivered) marks.set(name, { at: now, delivered });
  else if (now - mark.at > rateSpan)
    marks.set(name, { at: now, delivered, rate: (1000 * (delivered - mark.delivered)) / (now - mark.at) });
  return marks.get(name).rate;
}

function uplink(u) {
  const rate = rateOf(u);
  const line = `backlog of ${u.name}`;
  trend.record({ name: line, quality: "good", value: u.backlog });
  const { picture, low, high } = trend.draw(line, backlogSpan);
  picture.classList.add("backlog");
  return el(
    "article.card",
    el(
      "div.title.bar",
      el("h2", u.name),
      u.connected ? el("span.state.good", "connected") : el("span.state.bad", "down"),
      el("span", u.error),
    ),
    ...(u.refusals ?? []).map((r) => el("p.bad.note", `${r.variable} is refused: ${r.reason}`)),
    el(
      "div.panes",
      el(
        "div.pane",
        el("h3", "Backlog"),
        el(
          "div.figures",
          figure("samples", count(u.backlog), u.connected ? "" : "stale"),
          figure("oldest", u.backlog ? duration(u.backlog_age_s) : "–"),
        ),
        el("div", picture, el("div.scale", el("span", "last 2 min"), el("span", `${count(low)} to ${count(high)}`))),
      ),
      el(
        "div.pane",
        el("h3", "Samples"),
        el(
          "div.figures",
          figure("delivered", count(u.delivered)),
          figure("per second", rate === undefined ? "–" : count(Math.round(rate))),
          figure("dropped", count(u.dropped), u.dropped ? "bad" : ""),
          figure("connections", count(u.connects)),
        ),
        el("h3", "Spool"),
        u.spool ? spool(u.spool) : el("p.faint", "This uplink has none."),
      ),
    ),
  );
}

function spool(s) {
  return [
    el(
      "div.figures",
      figure("on disk", `${bytes(s.bytes)} of ${bytes(s.max_bytes)}`),
      figure("room for an outage of", s.lasts_s === null ? "–" : duration(s.lasts_s)),
      figure("disk errors", count(s.errors), s.errors ? "bad" : ""),
      figure("damaged", bytes(s.damaged_bytes), s.damaged_bytes ? "bad" : ""),
    ),
    Object.assign(el("meter"), { max: s.max_bytes, high: 0.8 * s.max_bytes, optimum: 0, value: s.bytes }),
    el("p.bad", s.error),
  ];
}

function modbusServer(server) {
  const last = server.last_exception;
  const trouble = (name, number) => figure(name, count(number), number ? "stale" : "");
  return el(
    "article.card",
    el(
      "div.title.bar",
      el("h2", "Modbus server"),
      el("span.faint", server.listen),
      server.listening ? el("span.state.good", "listening") : el("span.state.bad", "not listening"),
    ),
    el(
      "div.panes",
      el(
        "div.pane",
        el("h3", "Connections"),
        el(
          "div.figures",
          figure("open", count(server.connections)),
          trouble("refused", server.refused_connections),
          trouble("dropped", server.dropped_connections),
        ),
      ),
      el(
        "div.pane",
        el("h3", "Requests"),
        el(
          "div.figures",
          figure("all", count(server.requests)),
          figure("values written", count(server.writes)),
          trouble("exceptions", server.exceptions),
        ),
        last && el("p.stale", `Exception ${last.code} to ${last.client} at ${dateAndClock(last.time)}: ${last.reason}`),
      ),
    ),
  );
}

function gateway({ version, boot, uptime_s, processes }) {
  return el(
    "article.card",
    el("div.title.bar", el("h2", "Gateway")),
    el(
      "div.panes",
      facts([
        ["Version", version],
        ["Boot", boot],
        ["Up for", duration(uptime_s)],
      ]),
      facts([
        ["Restarts of the field process", processes.field_restarts],
        ["Restarts of the uplink process", processes.uplink_restarts],
        ["Collections in the field process", processes.field_collections],
      ]),
    ),
  );
}
