// The earth (WGS 84), and where a box in earth-centred x, y and z meets it.

export const A = 6378137;
const B = 6356752.314245;
const E2 = 1 - (B * B) / (A * A);
export const DEGREE = Math.PI / 180;

/** Longitude and latitude in degrees, and height in metres, by one round of Bowring's formula. */
export function geodetic([x, y, z]) {
  const p = Math.hypot(x, y);
  const angle = Math.atan2(z * A, p * B);
  const latitude = Math.atan2(z + ((A * A - B * B) / B) * Math.sin(angle) ** 3, p - A * E2 * Math.cos(angle) ** 3);
  const height = p * Math.cos(latitude) + z * Math.sin(latitude) - A * Math.sqrt(1 - E2 * Math.sin(latitude) ** 2);
  return [Math.atan2(y, x) / DEGREE, latitude / DEGREE, height];
}

/** The longitude that is the same as this one, and within 180° of `meridian`. */
export const wrap = (longitude, meridian) => longitude - 360 * Math.round((longitude - meridian) / 360);

/** The part of a convex polygon whose coordinate `k` is within `sides`. */
export function clip(corners, k, [low, high]) {
  const keep = (corners, margin) => corners.flatMap((from, n) => {
    const to = corners[(n + 1) % corners.length];
    const [a, b] = [margin(from), margin(to)];
    const crossing = a < 0 !== b < 0 ? [from.map((at, k) => at + ((to[k] - at) * a) / (a - b))] : [];
    return a < 0 ? crossing : [from, ...crossing];
  });
  const above = low === null ? corners : keep(corners, (corner) => corner[k] - low);
  return high === null ? above : keep(above, (corner) => high - corner[k]);
}

/** The corners of the level cut through the middle of a box. It is true only where the earth is nearly flat. */
export function levelCut(sides, middle, reach) {
  const [longitude, latitude] = geodetic(middle).map((angle) => angle * DEGREE);
  const east = [-Math.sin(longitude), Math.cos(longitude), 0];
  const north = [-Math.sin(latitude) * east[1], Math.sin(latitude) * east[0], Math.cos(latitude)];
  const square = [[-1, -1], [1, -1], [1, 1], [-1, 1]].map(([e, n]) => middle.map((at, k) => at + reach * (e * east[k] + n * north[k])));
  return sides.reduce((cut, pair, k) => clip(cut, k, pair), square);
}

/** The spans of longitude, around `meridian`, in which one parallel at `height` is inside a box. */
export function spans([xs, ys, zs, latitudes, longitudes], latitude, height, meridian) {
  const has = ([low, high], value) => !(low !== null && value < low) && !(high !== null && value > high);
  const [sine, cosine] = [Math.sin(latitude * DEGREE), Math.cos(latitude * DEGREE)];
  const normal = A / Math.sqrt(1 - E2 * sine * sine);
  if (Math.abs(latitude) > 90 || !has(latitudes, latitude) || !has(zs, (normal * (1 - E2) + height) * sine)) return [];

  // The parallel is a circle, and is wholly in or out between the places where it crosses a side.
  const radius = (normal + height) * cosine;
  const solve = (sides, inverse) => sides.filter((side) => side !== null).map((side) => inverse(side / radius) / DEGREE);
  const crossings = [
    ...solve(xs, Math.acos).flatMap((angle) => [angle, -angle]),
    ...solve(ys, Math.asin).flatMap((angle) => [angle, 180 - angle]),
    ...longitudes.filter((side) => side !== null),
    180,
  ];
  const ends = [meridian - 180, meridian + 180, ...crossings.filter(Number.isFinite).map((angle) => wrap(angle, meridian))].sort((a, b) => a - b);
  const inside = [];
  for (let n = 1; n < ends.length; n++) {
    const middle = (ends[n - 1] + ends[n]) / 2;
    const isIn = has(xs, radius * Math.cos(middle * DEGREE)) && has(ys, radius * Math.sin(middle * DEGREE)) && has(longitudes, wrap(middle, 0));
    if (isIn && inside.at(-1)?.[1] === ends[n - 1]) inside.at(-1)[1] = ends[n];
    else if (isIn) inside.push([ends[n - 1], ends[n]]);
  }
  return inside;
}
