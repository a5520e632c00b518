// The running configuration, and reloading it.

import { $, dateAndClock, el, fill } from "./dom.js";
import { about, get, getFile, mayCommand, post, Refusal, token } from "./gateway.js";

let shown; // names the text that is on the screen
let waitingAfter; // while a reload is under way, the count of reloads before it
let lastCount = 0;
let trouble = "";
let wake = () => {};

export function enter(_, wakeLoop) {
  wake = wakeLoop;
  $("reload-question").hidden = true;
}

export async function update() {
  // The outcome is fetched and not taken from the reload's answer, because a reload can restart the console.
  const last = await get("api/reload");
  lastCount = last.count;
  if (last.count !== waitingAfter) waitingAfter = undefined;
  const wanted = `${about.boot} ${last.count} ${$("config-defaults").checked}`;
  if (wanted !== shown) {
    const text = await getFile("api/config", { defaults: $("config-defaults").checked });
    $("config-text").textContent = await text.text(); // the gateway has escaped the control characters
    shown = wanted;
  }
  $("reload").disabled = !mayCommand() || waitingAfter !== undefined;
  const allowed = about.commands ? "Only an operator may reload." : "To reload from here, set console.commands.";
  fill($("reload-note"), mayCommand() ? "This is what runs now, with its secrets hidden." : allowed);
  const parts = trouble
    ? [el("b.state.bad", trouble)]
    : waitingAfter !== undefined
      ? [el("b.faint", "Reloading…")]
      : outcome(last);
  $("reload-outcome").hidden = parts.length === 0;
  fill($("reload-outcome"), parts);
}

function outcome(last) {
  if (last.count === 0) return [];
  const { accepted, reason, changes = [], mistakes = [], warnings = [], restarted, stopped } = last;
  const at = `The reload at ${dateAndClock(last.time)}`;
  return [
    accepted
      ? el("b.state.good", `${at} was accepted${changes.length ? "" : ", and nothing had changed"}.`)
      : el("b.state.bad", `${at} was refused: ${reason}`),
    !accepted && el("p.faint", "The running configuration stays in force."),
    ...mistakes.map((line) => el("code.bad", line)),
    ...changes.map((line) => el("code", line)),
    ...warnings.map((line) => el("code.stale", line)),
    restarted && el("p.faint", `Buses started with new settings: ${restarted.join(", ")}`),
    stopped && el("p.faint", `Buses stopped: ${stopped.join(", ")}`),
    last.uplinks_restarted && el("p.faint", "The uplinks and the console were restarted."),
  ];
}

async function reload() {
  if (!token.get()) token.set($("reload-token").value);
  $("reload-token").value = "";
  $("reload-question").hidden = true;
  waitingAfter = lastCount;
  wake();
  try {
    await post("api/reload");
  } catch (error) {
    waitingAfter = undefined;
    // After any other error the reload may have happened, and then its outcome appears by itself.
    if (error instanceof Refusal) trouble = `No reload: ${error.message}`;
    if (error.status === 401) token.set("");
  }
  wake();
}

$("reload").onclick = () => {
  trouble = "";
  $("reload-question").hidden = false;
  $("reload-token").hidden = Boolean(token.get());
  $(token.get() ? "reload-cancel" : "reload-token").focus();
};
$("reload-cancel").onclick = () => {
  $("reload-question").hidden = true;
};
$("reload-confirm").onclick = reload;
$("config-defaults").onchange = () => wake();
