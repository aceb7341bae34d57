// How the service and the chosen runs stand, asked again and again.

import { get, Refused } from "./api.js";
import { amend, choices } from "./choices.js";
import { redraw } from "./redraw.js";
import { doubtEverything, forgetEverything } from "./resources.js";

const PAUSE_MS = 400;
const OUTAGE_PAUSE_MS = 1500;
const LIST_EVERY_MS = 2000;
const PATIENCE_MS = 15_000;
export const LISTED_RUNS = 100;

const NOTHING_KNOWN = {
  status: null,
  quantities: {}, // the label and unit of each column
  studies: [], // their names
  runs: [], // the newest first
  run: null,
  base: null, // what `run` is compared with
  missing: null, // the name of a chosen run that the service does not have
  missingBase: false,
};
export const service = {
  link: "connecting", // then "up", "down", "starting", "locked", or "unlocking" while a token is tried
  cause: "",
  ...NOTHING_KNOWN,
};
const absent = new Set(); // names that the service had no run of
let listedAt = 0;
let followed = null; // the run that was last shown without being chosen

const ask = (path, query) => get(path, query, PATIENCE_MS);

/** A run that was missing is asked for again once the list has it, or is too long to tell. */
async function inFull(run, names) {
  if (names.includes(run) || names.length === LISTED_RUNS) absent.delete(run);
  try {
    return run == null || absent.has(run) ? null : await ask("run", { run });
  } catch (error) {
    if (error.status !== 404) throw error;
    absent.add(run);
    return null;
  }
}

/** The newest run, unless the user is busy with another or that one is still live. */
function runToShow(names) {
  const shown = service.runs.find((run) => run.name === followed);
  const busy = (choices.segment ?? choices.street ?? choices.at) !== null && choices.follow === null;
  if (shown && choices.run === null && busy) amend({ run: shown.name });
  if (choices.run !== null) return choices.run;
  followed = shown?.state === "live" ? shown.name : names[0];
  return followed;
}

async function look() {
  if (service.link !== "up") Object.assign(service, await ask("quantities"), await ask("studies"));
  if (service.link !== "up" || Date.now() - listedAt > LIST_EVERY_MS) {
    service.status = await ask("status");
    service.runs = (await ask("runs", { newest_first: true, limit: LISTED_RUNS })).runs;
    listedAt = Date.now();
  }
  const names = service.runs.map((run) => run.name);
  const name = runToShow(names);
  const baseName =
    choices.base !== null && choices.base !== name ? choices.base : names.findLast((each) => each !== name);
  const comparing = choices.view === "compare";
  const [run, base] = await Promise.all([inFull(name, names), inFull(comparing ? baseName : null, names)]);
  if (service.link !== "up") doubtEverything();
  Object.assign(service, {
    link: "up",
    run,
    base,
    missing: run ? null : name,
    missingBase: comparing && !base,
  });
}

function linkAfter(error) {
  if (!(error instanceof Refused)) return "down";
  return { 401: "locked", 503: "starting" }[error.status] ?? "down";
}

/** What an earlier token gave is not for whoever sits here now. */
function forget() {
  Object.assign(service, NOTHING_KNOWN);
  forgetEverything();
}

/** Asks the service at the next occasion, after the user has given a token. */
export function tryAgain() {
  service.link = "unlocking";
  redraw();
}

export async function watchService() {
  for (;;) {
    if (!document.hidden && service.link !== "locked") {
      await look().catch((error) => {
        Object.assign(service, {
          link: linkAfter(error),
          cause: error instanceof Refused ? error.message : "",
        });
        if (service.link === "locked") forget();
      });
      redraw();
    }
    const troubled = ["down", "starting"].includes(service.link);
    await new Promise((resolve) => setTimeout(resolve, troubled ? OUTAGE_PAUSE_MS : PAUSE_MS));
  }
}
