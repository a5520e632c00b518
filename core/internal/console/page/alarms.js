// The alarms that are active, and those whose state is unknown because their value is not good.

import { askToReset } from "./command.js";
import { $, button, count, dateAndClock, duration, el, fill, link, trendLink } from "./dom.js";
import { get, mayCommand } from "./gateway.js";

export async function update() {
  const { time, configured, critical, warning, unknown, alarms } = await get("api/alarms");
  const unlisted = critical + warning + unknown - alarms.length;
  const counts = `${count(critical)} critical, ${count(warning)} warning and ${count(unknown)} unknown`;
  const none = configured
    ? "No alarm is active."
    : "No variable is an alarm. Give a bool alarm: warning or alarm: critical.";
  fill($("alarms-summary"), configured > 0 && `${counts}, of ${count(configured)} configured`);
  fill(
    $("alarms-list"),
    alarms.map((alarm) => row(alarm, time)),
    alarms.length === 0 && el("p.empty", none),
    unlisted > 0 && el("p.empty", `and ${count(unlisted)} more`),
  );
}

function row({ name, label, severity, active, since, quality, reason, latch }, now) {
  const tone = !active ? "faint" : severity === "critical" ? "bad" : "stale";
  const doubt = active ? "It may have ended" : `This ${severity} alarm may be active`;
  return el(
    `div.entry.${active ? severity : ""}`,
    el(`b.state.${tone}`, active ? severity : "unknown"),
    el(
      "div",
      link("a", name, trendLink(name)),
      label && el("span.label", label),
      active && latch && mayCommand() && button("button.reset", "Reset…", () => askToReset({ name, label })),
      quality !== "good" && el("p.faint", `${doubt}: its value is ${quality}${reason ? ` (${reason})` : ""}.`),
    ),
    el(
      "span.faint",
      since && `since ${dateAndClock(since)}, for ${duration((Date.parse(now) - Date.parse(since)) / 1000)}`,
    ),
  );
}
