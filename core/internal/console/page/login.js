// The form that asks for a name and a password, or for the token.

import { $, fill } from "./dom.js";
import { about, get, logIn, post, token } from "./gateway.js";

let wake = () => {};

// show opens the form after the gateway has refused a request for want of a login.
export async function show(refusal, wakeLoop) {
  wake = wakeLoop;
  const methods = await get("api/login").catch(() => ({ users: true, token: true }));
  const [title, secret, hint] = methods.users
    ? ["Log in", "Password", methods.token ? "To use the token, leave the name empty." : ""]
    : ["This console needs its token", "Token", "It is console.token in the gateway's configuration."];
  fill($("login-title"), title);
  fill($("login-note"), token.get() ? sentence(refusal.message) : hint);
  token.set("");
  $("login-name").hidden = !methods.users;
  $("login-name").required = methods.users && !methods.token;
  Object.assign($("login-token"), {
    ariaLabel: secret,
    placeholder: secret,
    autocomplete: methods.users ? "current-password" : "off",
  });
  document.body.classList.add("locked");
  $("login").hidden = false;
  $(methods.users ? "login-name" : "login-token").focus();
}

export function hide() {
  document.body.classList.remove("locked");
  $("login").hidden = true;
}

function sentence(reason) {
  return reason === "the token is wrong" ? "That token is wrong." : `${reason[0].toUpperCase()}${reason.slice(1)}.`;
}

$("login").onsubmit = async (event) => {
  event.preventDefault();
  const [name, secret] = [$("login-name").value.trim(), $("login-token").value];
  $("login-token").value = "";
  try {
    if (name) await logIn(name, secret);
    else token.set(secret);
    wake();
  } catch (error) {
    fill($("login-note"), sentence(error.message));
  }
};

// Loading the page again also takes away what the user has seen.
$("logout").onclick = async () => {
  // The page forgets the login even if the gateway cannot be told.
  if (about.user) await post("api/logout", { signal: AbortSignal.timeout(2000) }).catch(() => {});
  token.set("");
  location.reload();
};
