// From a record's values to a point of the plot, and from a box to a shape.
//
// A shape is {left, right, bottom, top}, any of which may be infinite, and may have the `corners` of
// a polygon within those. One that `isOpen` has no end of its own, so the view is not fitted to it.

const EVERYWHERE = { left: -Infinity, right: Infinity, bottom: -Infinity, top: Infinity, isOpen: true };

/** Two dimensions as they are. */
export class Flat {
  constructor(axes, isSquare) {
    this.axes = axes;
    this.isSquare = isSquare;
  }

  point(values) {
    const point = this.axes.map((axis) => values[axis]);
    return point.includes(null) ? null : point;
  }

  shape([[left, right], [bottom, top]]) {
    return { left: left ?? -Infinity, right: right ?? Infinity, bottom: bottom ?? -Infinity, top: top ?? Infinity };
  }

  /** The width of a unit across, in units up, if the two can be compared. */
  aspect() {
    return this.isSquare ? 1 : null;
  }

  label(text) {
    return text;
  }
}

// WGS 84.
const A = 6378137;
const B = 6356752.314245;
const DEGREE = Math.PI / 180;
/** How many metres a box with an open side is drawn beyond the known positions. */
const REACH = 1e6;

const isNearEarth = (position) => Math.abs(Math.hypot(...position) - A) < 0.1 * A;

/** Longitude and latitude in radians, by one round of Bowring's formula. */
function geodetic([x, y, z]) {
  const p = Math.hypot(x, y);
  const angle = Math.atan2(z * A, p * B);
  const latitude = Math.atan2(
    z + ((A * A - B * B) / B) * Math.sin(angle) ** 3,
    p - ((A * A - B * B) / A) * Math.cos(angle) ** 3,
  );
  return [Math.atan2(y, x), latitude];
}

/** The part of a convex polygon on which `margin` is not negative. */
function clip(corners, margin) {
  return corners.flatMap((from, n) => {
    const to = corners[(n + 1) % corners.length];
    const [a, b] = [margin(from), margin(to)];
    const crossing = a < 0 !== b < 0 ? [from.map((at, k) => at + ((to[k] - at) * a) / (a - b))] : [];
    return a < 0 ? crossing : [from, ...crossing];
  });
}

/** Earth-centred x, y and z as longitude and latitude. A box is drawn as its level cross-section. */
export class Globe {
  constructor(axes) {
    this.axes = axes;
    /** The first position seen. Boxes with no middle are cut level with it. */
    this.anchor = null;
  }

  #degrees(position) {
    if (!this.anchor) {
      this.anchor = position;
      this.meridian = geodetic(position)[0] / DEGREE;
    }
    const [longitude, latitude] = geodetic(position).map((angle) => angle / DEGREE);
    // The wrap of longitude goes on the far side of the earth.
    return [longitude - 360 * Math.round((longitude - this.meridian) / 360), latitude];
  }

  point(values) {
    const position = this.axes.map((axis) => values[axis]);
    return !position.includes(null) && isNearEarth(position) ? this.#degrees(position) : null;
  }

  shape(sides) {
    const middle = sides.map(([low, high]) => (low === null || high === null ? NaN : (low + high) / 2));
    const isOpen = !isNearEarth(middle);
    const centre = isOpen ? this.anchor : middle;
    if (!centre || sides.flat().every((side) => side === null)) return EVERYWHERE;

    const reach = isOpen ? REACH : Math.hypot(...sides.map(([low, high]) => high - low));
    const [longitude, latitude] = geodetic(centre);
    const east = [-Math.sin(longitude), Math.cos(longitude), 0];
    const north = [-Math.sin(latitude) * east[1], Math.sin(latitude) * east[0], Math.cos(latitude)];
    let cut = [[-1, -1], [1, -1], [1, 1], [-1, 1]].map(([e, n]) =>
      centre.map((at, k) => at + reach * (e * east[k] + n * north[k])),
    );
    sides.forEach(([low, high], k) => {
      if (low !== null) cut = clip(cut, (corner) => corner[k] - low);
      if (high !== null) cut = clip(cut, (corner) => high - corner[k]);
    });
    if (!cut.length) return null;
    const corners = cut.map((corner) => this.#degrees(corner));
    const [xs, ys] = [0, 1].map((k) => corners.map((corner) => corner[k]));
    return { left: Math.min(...xs), right: Math.max(...xs), bottom: Math.min(...ys), top: Math.max(...ys), corners, isOpen };
  }

  aspect(latitude) {
    return Math.max(Math.cos(latitude * DEGREE), 0.05);
  }

  label(text) {
    return `${text}°`;
  }
}
