// Numbers and times as people read them.

const UNIX_TIMES_FROM_S = 1e8;
const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";
const THREE_DIGITS = new Intl.NumberFormat("en", {
  minimumSignificantDigits: 3,
  maximumSignificantDigits: 3,
});
const NEEDED_DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 6 });
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });
const DATE = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short", year: "numeric" });
const ZONE = new Intl.DateTimeFormat("en-GB", { timeZoneName: "short" });
const MULTIPLES = {
  g: { ng: 1e-9, µg: 1e-6, mg: 1e-3, g: 1, kg: 1e3, t: 1e6 },
  kWh: { Wh: 1e-3, kWh: 1, MWh: 1e3, GWh: 1e6 },
};

const NO_DATA = "no data";

export function figure(value) {
  if (value == null || Number.isNaN(value)) return NO_DATA;
  return written(Math.abs(value) >= 1000 || Number.isInteger(value) ? WHOLE : THREE_DIGITS, value);
}

/** For a number that was chosen and not computed, such as a tick's. */
export const round = (value) => written(NEEDED_DIGITS, value);

const written = (format, value) => format.format(value || 0).replace("-", "−");

export const counted = (count, noun) => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;
export const plus = (value) => (value > 0 ? "+" : "");

export function percent(share, signed = false) {
  if (!Number.isFinite(share)) return "–";
  const rounded = Math.abs(100 * share).toFixed(
    Math.abs(share) < 0.0995 || (signed && Math.abs(share) < 1) ? 1 : 0,
  );
  const sign = Number(rounded) === 0 ? "" : share < 0 ? "−" : signed ? "+" : "";
  return `${sign}${Number(rounded) < 1000 ? rounded : figure(Number(rounded))}%`;
}

/** The multiple of a unit such as "g/km/h" that suits a value: its name, and its size in that unit. */
export function unitFor(value, unit) {
  const [base, ...per] = unit.split("/");
  const magnitude = Number.isFinite(value) && value ? Math.abs(value) * 1.0005 : 1;
  if (base === "particles") {
    const power = Math.max(0, 3 * Math.floor(Math.log10(magnitude) / 3));
    const raised = [...String(power)].map((digit) => SUPERSCRIPTS[digit]).join("");
    return { name: [power ? `×10${raised}` : base, ...per].join("/"), size: 10 ** power };
  }
  const multiples = Object.entries(MULTIPLES[base] ?? { [base]: 1 });
  const [name, size] = multiples.findLast(([, each]) => each <= magnitude) ?? multiples[0];
  return { name: [name, ...per].join("/"), size };
}

/** The figure and the unit of a value. `unit` is a multiple from `unitFor`, or a name to find one for. */
export function amountParts(value, unit) {
  if (value == null || Number.isNaN(value)) return [NO_DATA, ""];
  if (!Number.isFinite(value)) return ["standing", ""];
  const { name, size } = unit.size ? unit : unitFor(value, unit);
  return [figure(value / size), name];
}

export const amount = (value, unit) => amountParts(value, unit).join(" ").trim();

/** A simulation's time counts from 0. Instruments give Unix time, which is shown as local time. */
export const hasDate = (time_s) => time_s > UNIX_TIMES_FROM_S;

export function clock(time_s) {
  if (time_s == null) return "–";
  if (hasDate(time_s)) return new Date(1000 * time_s).toLocaleTimeString("en-GB");
  const whole = Math.floor(Math.abs(time_s));
  const two = (part) => String(Math.floor(part) % 60).padStart(2, "0");
  return `${time_s < 0 ? "−" : ""}${Math.floor(whole / 3600)}:${two(whole / 60)}:${two(whole)}`;
}

export const day = (time_s) => DAY.format(1000 * time_s);
export const date = (time_s) => DATE.format(1000 * time_s);
const zone = (time_s) => ZONE.formatToParts(1000 * time_s).find((part) => part.type === "timeZoneName").value;

/** The clock, with the date and the zone where there are any. */
export const moment = (time_s) =>
  hasDate(time_s) ? `${date(time_s)} ${clock(time_s)} ${zone(time_s)}` : clock(time_s);

/** Where there is no room for the year and the zone. */
export const dayAndClock = (time_s) => (hasDate(time_s) ? `${day(time_s)} ${clock(time_s)}` : clock(time_s));

/** Two moments. A date or a zone that they share is said once. */
export function period(begin_s, end_s) {
  if (!hasDate(begin_s) || !hasDate(end_s)) return `${moment(begin_s)} – ${moment(end_s)}`;
  const begin = [date(begin_s), clock(begin_s), zone(begin_s) !== zone(end_s) && zone(begin_s)];
  const end = [date(end_s) !== date(begin_s) && date(end_s), clock(end_s), zone(end_s)];
  return [...begin, "–", ...end].filter(Boolean).join(" ");
}

export function duration(seconds) {
  const [size, name] = [
    [86_400, "d"],
    [3600, "h"],
    [60, "min"],
  ].find(([each]) => seconds >= each) ?? [1, "s"];
  return `${round(Number((seconds / size).toPrecision(3)))} ${name}`;
}

export const words = (name) => name.replace(/^./, (first) => first.toUpperCase()).replaceAll("_", " ");
