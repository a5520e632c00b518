// The page's one loop. It asks only for what the open tab shows, never has two
// rounds under way, and rests while the page is hidden.

import { $, clock, el, fill } from "./dom.js";
import { about, get, mayCommand, Refusal, token } from "./gateway.js";
import * as alarms from "./alarms.js";
import * as buses from "./buses.js";
import * as config from "./config.js";
import * as events from "./events.js";
import * as frames from "./frames.js";
import * as login from "./login.js";
import * as trends from "./trends.js";
import * as uplinks from "./uplinks.js";
import * as variables from "./variables.js";

// A tab has update(), and may have enter(query, wake) and leave().
const tabs = { variables, alarms, trends, events, buses, uplinks, frames, config };
const interval = 500; // ms
const aboutInterval = 5000;

let tab;
let heard = 0; // when the gateway last answered
let askedAbout = -Infinity;
let woken = false;
let endRest = () => {};

// wake starts the next round at once.
function wake() {
  woken = true;
  endRest();
}

function route() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    token.set(given);
    history.replaceState(null, "", "#variables");
  }
  const [wanted, query] = location.hash.slice(1).split("?");
  const name = Object.hasOwn(tabs, wanted) ? wanted : "variables";
  tab?.leave?.();
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${name}` ? "page" : null;
    $(link.hash.slice(1)).hidden = link.hash !== `#${name}`;
  }
  tab = tabs[name];
  tab.enter?.(new URLSearchParams(query), wake);
  doubt();
}

// doubt greys out what was drawn some time ago, until the next round has replaced it.
function doubt() {
  document.body.classList.add("lost");
  wake();
}

async function round() {
  if (performance.now() - askedAbout > aboutInterval) {
    Object.assign(about, { label: "", warnings: [], user: "", role: "" }, await get("api/console"));
    askedAbout = performance.now();
    document.title = `${about.name} · fieldbridge`;
    fill($("name"), about.name);
    fill($("label"), about.label);
    fill($("mode"), [about.user, about.role, mayCommand() ? "commands on" : "read-only"].filter(Boolean).join(" · "));
    $("logout").hidden = !about.user;
  }
  const [health, counts] = await Promise.all([get("healthz"), get("api/alarms", { limit: 0 }), tab.update()]);
  const active = counts.critical + counts.warning;
  showBadge("alarms-active", active || counts.unknown, active ? "active" : "unknown");
  $("alarms-active").classList.toggle("mild", counts.critical === 0);
  heard = Date.now();
  showBadge("devices-lost", health.devices_lost, "lost");
  showBadge("uplinks-down", health.uplinks_down, "down");
  showWarnings(about.warnings);
  login.hide();
  if (health.status === "ok") showLink("good", "live");
  else showLink("bad", "failing", `The gateway is failing: ${health.reason}. The values shown may be old.`);
}

function showWarnings(warnings) {
  const most = 5;
  const more = warnings.length > most ? [`and ${warnings.length - most} more, which the status lists`] : [];
  fill($("warnings"), [...warnings.slice(0, most), ...more].join("\n"));
  $("warnings").hidden = warnings.length === 0;
}

function showBadge(id, number, word) {
  $(id).hidden = !number;
  fill($(id), number, el("span.word", ` ${word}`));
}

function showLink(tone, word, alarm) {
  $("link").className = `state ${tone}`;
  fill($("link"), word);
  fill($("alarm"), alarm);
  $("alarm").hidden = !alarm;
  document.body.classList.toggle("lost", tone !== "good");
}

async function showTrouble(error) {
  askedAbout = -Infinity; // it may come back as another configuration
  if (error.status === 401 || error.status === 429) {
    showLink("stale", "locked");
    await login.show(error, wake);
    return;
  }
  const cause = error instanceof Refusal ? `The gateway refuses: ${error.message}` : "No answer from the gateway";
  showLink("bad", "offline", `${cause}. ${heard ? `Nothing here is newer than ${clock(heard)}. ` : ""}Trying again…`);
}

async function run() {
  for (;;) {
    woken = false;
    if (!document.hidden) await round().catch(showTrouble);
    if (woken) continue;
    await new Promise((resolve) => {
      endRest = resolve;
      if (!document.hidden && $("login").hidden) setTimeout(resolve, interval);
    });
  }
}

function setUpTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const apply = () =>
    document.documentElement.classList.toggle(
      "dark",
      (localStorage.getItem("theme") ?? (system.matches ? "dark" : "")) === "dark",
    );
  system.onchange = apply;
  $("theme").onclick = () => {
    const dark = !document.documentElement.classList.contains("dark");
    if (dark === system.matches) localStorage.removeItem("theme");
    else localStorage.setItem("theme", dark ? "dark" : "light");
    apply();
  };
  apply();
}

window.onhashchange = route;
document.onvisibilitychange = () => (document.hidden ? tab.leave?.() : doubt());
setUpTheme();
route();
run();
