// How runs, sources and devices stand. Green is only for what is known to be well now.

import { h } from "../core/dom.js";
import { counted, duration } from "../core/format.js";
import { service } from "../core/service.js";
import { pill } from "./figures.js";

const QUIET_S = 10; // our assumption of a pause worth a remark, before the service calls a source silent

/** For how long a live run has heard nothing. */
const quietS = (run) => (run.state === "live" ? Math.floor(service.status.time - run.updated_at) : 0);

/** Why "live" and "ok" may be over, or null. */
function doubt(run) {
  if (service.link !== "up") return "unknown";
  if (service.status.trouble) return "not receiving";
  return quietS(run) >= QUIET_S ? `quiet for ${duration(quietS(run))}` : null;
}

const faultsOf = (source) => Object.entries(source.health).filter(([, state]) => state !== "ok");

// A feeder says when it is done. A plain device may just be parked.
const hasDied = (source) => source.state === "silent" && source.stream !== "";

/** What the sources that have not ended say is wrong, as a source, a device and its state. */
export const deviceFaults = (sources) =>
  sources
    .filter((source) => source.state !== "ended")
    .flatMap((source) => faultsOf(source).map((fault) => [source.name, ...fault]));

function statePill(state, doubted, remark) {
  if (state !== "live") return pill(state, state === "ended" ? null : "warn");
  if (doubted) return pill(doubted, "warn");
  return remark ? pill(`live, ${remark}`, "warn") : pill(state, "good pulsing");
}

function remarkOn(sources) {
  const [died, faults] = [sources.filter(hasDied).length, deviceFaults(sources).length];
  if (died) return `${counted(died, "feed")} silent`;
  return faults > 0 && `${counted(faults, "device")} down`;
}

export const runPill = (run) => statePill(run.state, doubt(run), remarkOn(run.sources));
export const sourcePill = (run, source) => statePill(source.state, doubt(run), remarkOn([source]));

/** A device's "ok" is only as fresh as its source. */
export function devices(run, source) {
  const isFresh = source.state === "live" && !doubt(run);
  const line = ([device, state]) =>
    state === "ok"
      ? h("p.soft", `${device}: ${isFresh ? "ok" : source.state === "ended" ? "finished" : "unknown"}`)
      : h("p.fault", `${device}: ${state}`);
  return Object.entries(source.health).map(line);
}
