// A vehicle's newest readings, and what is wrong with them.

import { h } from "../core/dom.js";
import { counted, figure, moment, words } from "../core/format.js";
import { labelOf } from "../core/quantities.js";
import { measured, tiles } from "./figures.js";
import { deviceFaults } from "./states.js";

const LISTED_FAULTS = 5;
// Each one's label and unit, and the factor to that unit.
const CHANNELS = {
  speed_m_s: ["Speed", "km/h", 3.6],
  engine_rpm: ["Engine speed", "rpm"],
  power_kw: ["Power", "kW"],
  torque_nm: ["Torque", "N·m"],
  manifold_kpa: ["Manifold", "kPa"],
  coolant_c: ["Coolant", "°C"],
};
const RATES = { fuel_l_h: ["Fuel", "l/h"], pn_1_s: ["Particle number", "1/s"] };

export const described = (channel) =>
  CHANNELS[channel] ?? RATES[channel] ?? [labelOf(channel.slice(0, -2)), "g/s"];

export function channels({ columns, ignored, lapses_s }) {
  const now = (column) => columns[column]?.at(-1) ?? null;
  const hasValues = (column) => columns[column]?.some((value) => value !== null);
  const tile = ([channel, [label, unit, factor = 1]]) => {
    // Where an instrument gives what the model also computes, the tile is the instrument's.
    const isRead = hasValues(`measured_${channel}`) || channel in ignored || channel in lapses_s;
    const column = isRead && `measured_${channel}` in columns ? `measured_${channel}` : channel;
    if (!isRead && !hasValues(column)) return null;
    let content = measured(Math.round(factor * now(column)), unit);
    if (ignored[channel]?.time_s >= now("time_s")) content = h("span.caution", "ignored");
    else if (now(column) === null || channel in lapses_s) content = "–";
    return [label, h("span", { "data-figure": channel }, content)];
  };
  return tiles([
    ...Object.entries(CHANNELS).map(tile),
    ["Gear", now("gear") === null ? "–" : now("gear") || "N"],
    ["Mode", words(now("mode"))],
  ]);
}

/** Without a `trace`, of all the run's devices. */
export function warnings(run, trace) {
  const sources = run.sources.filter((source) => !trace || trace.sources.includes(source.name));
  const faults = deviceFaults(sources).slice(0, LISTED_FAULTS);
  const lines = [
    ...faults.map(([source, device, state]) => `The device “${device}” of “${source}” is down: ${state}.`),
    ...(trace ? traceWarnings(run, trace) : []),
  ];
  return (
    lines.length > 0 &&
    h(
      "ul.caution",
      lines.map((line) => h("li.note", line)),
    )
  );
}

function traceWarnings(run, { is_behind, lapses_s, ignored }) {
  const lapse = ([channel, since_s]) => `${described(channel)[0]}: no reading since ${moment(since_s)}.`;
  const fault = ([channel, { value, time_s, readings }]) => {
    const [label, unit, factor = 1] = described(channel);
    const last = `${value === null ? "∞" : figure(factor * value)} ${unit} at ${moment(time_s)}`;
    return `${label}: ${counted(readings, "reading")} ignored as implausible, the last ${last}.`;
  };
  return [
    ...(is_behind ? [`This is its last sample. The run has gone on to ${moment(run.clock_s)}.`] : []),
    ...Object.entries(lapses_s).map(lapse),
    ...Object.entries(ignored).map(fault),
  ];
}
