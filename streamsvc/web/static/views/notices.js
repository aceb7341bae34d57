// What the page says when it has nothing to show, or what it shows is in doubt.

import { hasToken, setToken } from "../core/api.js";
import { addressWith, chooseRun } from "../core/choices.js";
import { h } from "../core/dom.js";
import { failure } from "../core/resources.js";
import { service, tryAgain } from "../core/service.js";
import { command, loading, notice } from "../parts/figures.js";

/** What stands in the way of a view, or null. */
export function obstacle(withoutRun) {
  if (["locked", "unlocking"].includes(service.link)) return tokenForm();
  if (!service.status || (service.link !== "up" && !service.runs.length)) return waiting();
  if (withoutRun || service.run) return null;
  if (service.missing != null) {
    return notice(
      `There is no run named “${service.missing}”`,
      h("p", "It will appear here once it is fed."),
      h("button", { onclick: () => chooseRun(null) }, "Show the newest run"),
    );
  }
  return notice(
    "Waiting for the first samples",
    h("p", "Feed a simulation, a file or a device to this service. The map appears by itself."),
    command("streamsvc feed city.sumocfg --run today --pace 10"),
    h(
      "p",
      "Add ",
      h("code", "--broker mqtt://HOST:PORT"),
      " unless the service is on this machine and port 1883. With nothing at hand to feed, try ",
      h("code", "streamsvc demo"),
      ".",
    ),
    service.studies.length > 0 &&
      h("p", "Or ", h("a", { href: addressWith({ view: "compare" }) }, "open the study"), " in Compare."),
  );
}

export function awaited(text) {
  if (service.link === "up" && !failure()) return loading(text);
  return notice("No figures for this choice", h("p", "They appear as soon as the service gives them."));
}

function waiting() {
  if (service.link === "starting")
    return loading("The service is starting. The first time, it compiles its kernels for some seconds.");
  if (service.link === "connecting") return loading("Connecting");
  return notice(
    "No connection to the service",
    h("p", service.cause || "Check that it is running. This page keeps trying."),
  );
}

let tokenInput = null;

/** When it appears, and whenever nothing else has the focus. */
function takeFocus(input) {
  if (input !== tokenInput || document.activeElement === document.body) input.focus();
  tokenInput = input;
}

function tokenForm() {
  const isRefused = hasToken() && service.link === "locked";
  const submit = (event) => {
    event.preventDefault();
    const input = event.target.elements.token;
    setToken(input.value.trim());
    input.focus();
    input.select(); // so that the next try replaces it
    tryAgain();
  };
  return notice(
    "This service needs its token",
    h(
      "p",
      "Enter the value of ",
      h("code", "STREAMSVC_HTTP_TOKEN"),
      ". It is kept until you close this tab.",
    ),
    h(
      "form",
      { onsubmit: submit },
      h("input", {
        name: "token",
        type: "password",
        "aria-label": "Token",
        autocomplete: "off",
        "aria-invalid": isRefused,
        required: true,
        after: takeFocus,
      }),
      h("button.primary", "Open"),
    ),
    h("p.caution", isRefused && "The service did not accept that token."),
  );
}

function trouble() {
  if (!service.runs.length && (service.link !== "up" || !service.studies.length)) return null;
  if (service.link === "starting") return "The service is starting. These are the last results received.";
  if (service.link === "down") {
    return `${service.cause || "No connection to the service"}. These are the last results received. Check that it is running; this page keeps trying.`;
  }
  if (service.status.trouble) return `Samples are not being accepted: ${service.status.trouble}.`;
  return failure() && `Some results could not be loaded: ${failure().message}. Trying again.`;
}

export const banner = () => h("div.banner", { role: "alert" }, trouble() && h("p", trouble()));
