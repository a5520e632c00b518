// The dialog for commands: enter, review, confirm. Only the confirming button sends
// anything, and it is never the one that has the focus or lies where Review was.

import { $, el, fill, valueText } from "./dom.js";
import { about, command, Refusal, token } from "./gateway.js";

const verbs = { set: "Write", call: "Call", refresh: "Read" };
const number = /^-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?$/i;

let pending; // { op, target, type, json }

// ask opens the dialog for a variable or a method.
export function ask(op, target) {
  const type = { set: target.type, call: target.argument }[op];
  pending = { op, target, type };
  fill($("command-title"), `${verbs[op]} ${target.name}`);
  const present =
    target.quality &&
    target.access !== "write" &&
    `Last seen: ${withUnit(valueText(target.value))} (${target.quality})`;
  fill($("command-about"), [target.label, present].filter(Boolean).join(" · "));
  fill($("command-hint"), hint(target, type));
  fill($("command-confirm"), verbs[op]);
  $("command-value").value = "";
  $("command").showModal();
  show("enter");
  if (!type && token.get()) review();
}

// askToReset opens the dialog at the question whether to reset a latched alarm.
export function askToReset({ name, label }) {
  ask("set", { name, label, type: "bool" });
  fill($("command-title"), `Reset ${name}`);
  $("command-value").value = "false";
  if (token.get()) review();
}

const withUnit = (text) => [text, pending.target.unit].filter(Boolean).join(" ");

function hint({ min, max, unit, texts }, type) {
  const names = Object.values(texts ?? {});
  const named = names.length ? `, or a name: ${names.slice(0, 8).join(", ")}${names.length > 8 ? ", …" : ""}` : "";
  const form =
    { bool: "true or false", string: "text", bytes: "bytes in base64", any: "JSON" }[type] ??
    `a number${unit ? ` in ${unit}` : ""}`;
  const from = min === undefined ? "" : `, from ${valueText(min)}`;
  const upTo = max === undefined ? "" : `, up to ${valueText(max)}`;
  return `Value: ${form}${from}${upTo}${named}`;
}

// encode turns what was typed into JSON, digit for digit, or throws why it cannot.
function encode(typed, type, { min, max, texts }) {
  if (type === "string") return JSON.stringify(typed);
  const text = typed.trim();
  if (!type || (type === "any" && !text && pending.op === "call")) return undefined;
  if (type === "bytes") return JSON.stringify(text);
  if (type === "any") return (JSON.parse(text), text);
  const isName = Object.values(texts ?? {}).some((name) => name.toLowerCase() === text.toLowerCase());
  if (isName && !number.test(text)) return JSON.stringify(text);
  if (type === "bool") {
    if (/^(true|on|1)$/i.test(text)) return "true";
    if (/^(false|off|0)$/i.test(text)) return "false";
    throw new Error("Type true or false.");
  }
  if (/^0x[\da-f]+$/i.test(text)) return encode(BigInt(text).toString(), type, { min, max });
  if (!number.test(text)) throw new Error("Type a number, with a point for decimals and no unit.");
  if (Number(text) < Number(valueText(min)) || Number(text) > Number(valueText(max)))
    throw new Error("That is outside the variable's write limits.");
  return text;
}

function show(stage, tone, result) {
  $("command-entry").hidden = $("command-review").hidden = stage !== "enter";
  $("command-value-field").hidden = !pending.type;
  $("command-token-field").hidden = Boolean(token.get());
  $("command-question").hidden = $("command-confirm").hidden = stage !== "confirm";
  fill($("command-close"), stage === "sent" ? "Close" : "Cancel");
  fill($("command-result"), result && el(`span.state.${tone}`, result));
  $(stage !== "enter" ? "command-close" : pending.type ? "command-value" : "command-token").focus();
}

function review() {
  const { op, target, type } = pending;
  if (!token.get()) token.set($("command-token").value);
  $("command-token").value = "";
  try {
    pending.json = encode($("command-value").value, type, target);
    if (!token.get()) throw new Error("Commands need the token.");
  } catch (error) {
    show("enter", "bad", error.message);
    return;
  }
  const name = el("b", target.name);
  const value = pending.json && el("b", withUnit(pending.json));
  fill(
    $("command-question"),
    {
      set: ["Write ", value, " to ", name, "?"],
      call: ["Call ", name, value && " with ", value, "?"],
      refresh: ["Ask the device for ", name, " now?"],
    }[op],
  );
  show("confirm");
}

async function send() {
  const sent = pending;
  const report = (...state) => pending === sent && show(...state);
  report("sent", "faint", "Waiting for the device…");
  try {
    const { status, reason, value } = await command(sent.op, sent.target.name, sent.json);
    if (status === "ok")
      report(
        "sent",
        "good",
        ["ok", value !== undefined && withUnit(valueText(value)), reason].filter(Boolean).join(": "),
      );
    else if (status === "timeout") report("sent", "stale", `timeout: ${reason}. It may have been carried out.`);
    else report("sent", "bad", `${status}: ${reason}`);
  } catch (error) {
    if (error.status === 401) token.set("");
    if (error.status === 401 && about.user) $("command").close(); // the page asks for a new login
    if (error instanceof Refusal) report(error.status === 401 ? "enter" : "sent", "bad", `rejected: ${error.message}`);
    else report("sent", "stale", `No result came (${error.message}). The command may have been carried out.`);
  }
}

$("command-form").onsubmit = (event) => {
  event.preventDefault();
  review();
};
$("command-confirm").onclick = send;
$("command-close").onclick = () => $("command").close();
