// Where segments are: lines of a network, or cells of the geohash, in metres to the east and north.

const GEOHASH = /^geohash:([0-9b-hjkmnp-z]{7})$/;
const ALPHABET = "0123456789bcdefghjkmnpqrstuvwxyz";
const M_PER_DEGREE = 111_195;

export function shape(facts, points) {
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  const along = [];
  for (let at = 0; at < points.length; at += 2) {
    stretchBox(box, [points[at], points[at + 1], points[at], points[at + 1]]);
    along.push(
      at ? along.at(-1) + Math.hypot(points[at] - points[at - 2], points[at + 1] - points[at - 1]) : 0,
    );
  }
  return { ...facts, points, box, along, normals: rightNormals(points) };
}

function stretchBox(box, other) {
  for (const side of [0, 1]) {
    box[side] = Math.min(box[side], other[side]);
    box[side + 2] = Math.max(box[side + 2], other[side + 2]);
  }
  return box;
}

function rightNormals(points) {
  const normals = [];
  for (let at = 0; at < points.length; at += 2) {
    const [before, after] = [Math.max(at - 2, 0), Math.min(at + 2, points.length - 2)];
    const [east, north] = [points[after] - points[before], points[after + 1] - points[before + 1]];
    const length = Math.hypot(east, north) || 1;
    normals.push(north / length, -east / length);
  }
  return normals;
}

function geometryOf(byName) {
  const shapes = [...byName.values()].filter((each) => each.points.length >= 4);
  const roads = shapes.filter((each) => each.motor_traffic && !each.junction);
  const sum = (power) => roads.reduce((total, each) => total + each.along.at(-1) ** power, 0);
  const named = [...byName.values()].filter((each) => each.street && !each.junction);
  return {
    byName,
    streets: Map.groupBy(named, (each) => each.street),
    shapes,
    box: boxAround(roads.length ? roads : shapes),
    leastSpan_m: shapes[0]?.cell ? 2500 : 300, // of the first view
    usualLength_m: Math.min(sum(2) / sum(1) || 100, 400), // of the segment that a metre of road lies in
  };
}

export const boxAround = (shapes) =>
  shapes.reduce((box, each) => stretchBox(box, each.box), [Infinity, Infinity, -Infinity, -Infinity]);

/** From answers of `network`. Later ones add the segments that the first lacks, if they share its plane. */
export function networkGeometry(networks) {
  const byName = new Map();
  const filled = networks.filter((network) => network.columns.segment.length);
  for (const { columns } of filled.filter((network) => network.projection === filled[0].projection)) {
    const { line_m, ...facts } = columns;
    columns.segment.forEach((name, row) => {
      const own = Object.entries(facts).map(([fact, values]) => [fact, values[row]]);
      if (!byName.has(name)) byName.set(name, shape(Object.fromEntries(own), line_m[row]));
    });
  }
  return geometryOf(byName);
}

/** The cells of `earlier`, if any, and those among these names. */
export function cellGeometry(names, earlier) {
  const fresh = names.filter((name) => GEOHASH.test(name) && !earlier?.byName.has(name));
  if (earlier && !fresh.length) return earlier;
  const byName = new Map(earlier?.byName);
  let squeeze = earlier?.squeeze;
  for (const segment of fresh) {
    const bits = [...GEOHASH.exec(segment)[1]].flatMap((letter) => [
      ...ALPHABET.indexOf(letter).toString(2).padStart(5, "0"),
    ]);
    const [column, row] = [0, 1].map((odd) => parseInt(bits.filter((_, at) => at % 2 === odd).join(""), 2));
    const side = 360 / 2 ** 18;
    squeeze ??= Math.cos(((row * side - 90) * Math.PI) / 180);
    const [west, east] = [column, column + 1].map((each) => each * side * M_PER_DEGREE * squeeze);
    const [south, north] = [row, row + 1].map((each) => each * side * M_PER_DEGREE);
    const ring = [west, south, east, south, east, north, west, north, west, south];
    byName.set(segment, shape({ segment, cell: true, motor_traffic: true }, ring));
  }
  return { ...geometryOf(byName), squeeze };
}

export const overlap = (a, b) => a[0] <= b[2] && b[0] <= a[2] && a[1] <= b[3] && b[1] <= a[3];
export const within = (a, b) => a[0] >= b[0] && a[1] >= b[1] && a[2] <= b[2] && a[3] <= b[3];

/** The point at a distance along a shape, moved to the right by `shift_m`. */
export function pointAlong({ points, along, normals }, distance_m, shift_m = 0) {
  let leg = 1;
  while (leg < along.length - 1 && along[leg] < distance_m) leg++;
  const share = (distance_m - along[leg - 1]) / (along[leg] - along[leg - 1] || 1);
  const moved = (at) => points[at] + shift_m * normals[at];
  return [0, 1].map((axis) => (1 - share) * moved(2 * leg - 2 + axis) + share * moved(2 * leg + axis));
}

export function distanceTo({ points, normals, cell, box }, x, y, shift_m) {
  if (cell) return overlap(box, [x, y, x, y]) ? 0 : Infinity;
  const moved = (at) => points[at] + shift_m * normals[at];
  let least = Infinity;
  for (let at = 2; at < points.length; at += 2) {
    const [fromX, fromY] = [moved(at - 2), moved(at - 1)];
    const [east, north] = [moved(at) - fromX, moved(at + 1) - fromY];
    const share = Math.min(
      Math.max(((x - fromX) * east + (y - fromY) * north) / (east ** 2 + north ** 2) || 0, 0),
      1,
    );
    least = Math.min(least, Math.hypot(fromX + share * east - x, fromY + share * north - y));
  }
  return least;
}
