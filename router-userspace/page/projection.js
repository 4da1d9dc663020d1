// From a record's values to a point of the plot, and from a box to shapes.
//
// A shape lies within {left, right, bottom, top}, any of which may be infinite. It fills that, unless
// it has the `corners` of a polygon, or a function that gives its `spans` across at each height. One
// that `isOpen` has no end of its own, so the view is not fitted to it.

import { A, DEGREE, clip, geodetic, levelCut, spans, wrap } from "./surface.js";

const EVERYWHERE = { left: -Infinity, right: Infinity, bottom: -Infinity, top: Infinity, isOpen: true };
const OPEN = [null, null];
/** No axis goes beyond this. */
const FAR = 1e15;
/** The longest diagonal, in metres, of a box under which the earth counts as flat. */
const SMALL = 200e3;

const isUnbounded = (sides) => sides.flat().every((side) => side === null);

/** Senders write 0, 0, 0 for "no position". */
const isPlace = (position) => !position.includes(null) && Math.hypot(...position) > A / 2;

/** Two dimensions as they are. */
export class Flat {
  constructor(axes, { position, is_geocentric: isGeocentric, geodetic, axes: scales }) {
    const isSquare = axes.every((axis) => position.includes(axis));
    const isOfPlace = (axis) => isGeocentric && [...position, ...(geodetic ?? [])].includes(axis);
    this.axes = axes;
    this.position = axes.some(isOfPlace) ? position : null;
    this.scales = axes.map((axis) => {
      const [[low, high], far] = [scales[axis].limits, isOfPlace(axis) ? 8 * A : FAR];
      return { ...scales[axis], limits: [Math.max(low ?? -far, -far), Math.min(high ?? far, far)] };
    });
    /** The width of a unit across, in units up, if the two can be compared. */
    this.aspect = () => (isSquare ? 1 : null);
  }

  point(values) {
    const [point, position] = [this.axes, this.position].map((axes) => axes?.map((axis) => values[axis]));
    return point.includes(null) || (position && !position.includes(null) && !isPlace(position)) ? null : point;
  }

  shapes(sides) {
    if (isUnbounded(sides)) return [EVERYWHERE];
    // A box around one whole number has a width.
    const [[left, right], [bottom, top]] = sides.map(([low, high], k) => {
      const margin = 0.4 * this.scales[k].step;
      return [(low ?? -Infinity) - margin, (high ?? Infinity) + margin];
    });
    return [{ left, right, bottom, top }];
  }
}

/** Earth-centred x, y and z as longitude and latitude. */
export class Globe {
  /** In the middle of the map, so that the traffic is not cut in two at its edge. */
  #meridian = null;
  /** Large boxes are drawn where they cross this height, in metres. */
  height = 0;

  constructor(position, derived) {
    this.position = position;
    this.axes = [...position, ...(derived?.slice(0, 2) ?? [])];
  }

  get scales() {
    const meridian = this.#meridian ?? 0;
    return [{ limits: [meridian - 180, meridian + 180], step: 0, sides: "WE" }, { limits: [-90, 90], step: 0, sides: "SN" }];
  }

  aspect = (latitude) => Math.max(Math.cos(latitude * DEGREE), 0.05);

  /** A longitude as the map has it. The first decides where the map's edge is. */
  place(longitude) {
    this.#meridian ??= Math.abs(longitude) > 150 ? 180 : 0;
    return wrap(longitude, this.#meridian);
  }

  /** It has the height as well. */
  point(values) {
    const position = this.position.map((axis) => values[axis]);
    if (!isPlace(position)) return null;
    const [longitude, latitude, height] = geodetic(position);
    return [this.place(longitude), latitude, height];
  }

  shapes([xs, ys, zs, latitudes = OPEN, longitudes = OPEN]) {
    const cube = [xs, ys, zs];
    if (isUnbounded(cube)) return isUnbounded([latitudes, longitudes]) ? [EVERYWHERE] : this.#rectangles(latitudes, longitudes);

    const curved = { spans: (latitude) => spans([...cube, latitudes, longitudes], latitude, this.height, this.#meridian ?? 0) };
    const middle = cube.map(([low, high]) => (low === null || high === null ? null : (low + high) / 2));
    const diagonal = Math.hypot(...cube.map(([low, high]) => high - low));
    if (!isPlace(middle) || diagonal > A) return [{ ...EVERYWHERE, ...curved }];

    const [longitude, latitude] = geodetic(middle);
    const [own, shift] = [this.place(longitude), this.place(longitude) - longitude];
    let corners = levelCut(cube, middle, diagonal).map(geodetic).map(([x, y]) => [wrap(x, own), y]);
    const isFlat = diagonal < SMALL && Math.abs(latitude) < 85;
    if (isFlat) corners = clip(clip(corners, 1, latitudes), 0, longitudes.map((side) => side === null ? null : side + shift));
    if (!corners.length) return [];
    const [across, up] = [0, 1].map((k) => corners.map((corner) => corner[k]));
    const bounds = { left: Math.min(...across), right: Math.max(...across), bottom: Math.min(...up), top: Math.max(...up) };
    return [isFlat ? { ...bounds, corners } : { ...bounds, ...curved }];
  }

  /** Two if the map's edge cuts it. */
  #rectangles([bottom, top], [west, east]) {
    const band = { bottom: bottom ?? -Infinity, top: top ?? Infinity };
    if (west === null && east === null) return [{ ...band, left: -Infinity, right: Infinity }];
    const [left, right] = [Math.max(west ?? -180, -180), Math.min(east ?? 180, 180)];
    this.place((left + right) / 2);
    const [low, high] = this.scales[0].limits;
    const parts = [0, 360].map((turn) => ({ ...band, left: Math.max(left + turn, low), right: Math.min(right + turn, high) }));
    return parts.filter((part) => part.left < part.right || (left === right && part.left === part.right));
  }
}

export function contains(shape, [x, y]) {
  if (shape.spans) return shape.spans(y).some(([low, high]) => low <= x && x <= high);
  if (x < shape.left || x > shape.right || y < shape.bottom || y > shape.top) return false;
  const turns = (shape.corners ?? []).map(([ax, ay], n, corners) => {
    const [bx, by] = corners[(n + 1) % corners.length];
    return (bx - ax) * (y - ay) - (by - ay) * (x - ax);
  });
  return turns.every((turn) => turn >= 0) || turns.every((turn) => turn <= 0);
}
