// The names and units of what the service computes, and the three ways to measure a segment.

import { words } from "./format.js";
import { service } from "./service.js";

/** For a column such as `nox_g`. A run that another release stored may have one that is not described. */
export const labelOf = (quantity) => service.quantities[quantity]?.label ?? words(quantity);

export const unitOf = (quantity) => service.quantities[quantity]?.unit ?? "";

export const AIR_LABELS = { nox: "NOx", no2: "NO₂", pm10: "PM10", pm25: "PM2.5" };

export const MEASURES = {
  km_h: { per: "/km/h", title: "per km of road and hour" },
  vehicle_km: { per: "/veh-km", title: "per vehicle-km" },
  total: { per: "", title: "in total" },
};

export const measuredUnit = (quantity, measure) => unitOf(quantity) + MEASURES[measure].per;
