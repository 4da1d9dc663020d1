// What part of the plane is shown.

/** Its middle, the units in a pixel, and its size in pixels. */
export class View {
  constructor(x, y, dx, dy, width, height) {
    Object.assign(this, { x, y, dx, dy, width, height });
  }

  column = (x) => (x - this.x) / this.dx + this.width / 2;
  row = (y) => (this.y - y) / this.dy + this.height / 2;
  xAt = (column) => this.x + (column - this.width / 2) * this.dx;
  yAt = (row) => this.y - (row - this.height / 2) * this.dy;

  with(changes) {
    const { x, y, dx, dy, width, height } = { ...this, ...changes };
    return new View(x, y, dx, dy, width, height);
  }

  has([x, y]) {
    return Math.abs(x - this.x) < (this.dx * this.width) / 2 && Math.abs(y - this.y) < (this.dy * this.height) / 2;
  }

  /** The same at a scale that suits the projection: no wider than its limits, and no finer than its values. */
  scaledFor({ scales, aspect }) {
    const [sizes, steps] = [[this.width, this.height], [this.dx, this.dy]];
    const most = scales.map(({ limits: [low, high], step }, k) => (1.1 * (high - low + step)) / sizes[k] / steps[k]);
    const least = scales.map(({ step }, k) => Math.max(step / 200, 1e-12 * Math.max(1, Math.abs([this.x, this.y][k]))) / steps[k]);
    const factor = (low, high) => Math.min(Math.max(1, low), high);
    const both = aspect(0) && factor(Math.max(...least), Math.max(...most));
    const [dx, dy] = steps.map((step, k) => step * (both || factor(least[k], most[k])));
    return this.with({ dx, dy });
  }

  /** The same, moved to within the projection's limits. */
  within(projection) {
    const view = this.scaledFor(projection);
    const [x, y] = projection.scales.map(({ limits: [low, high] }, k) => {
      const half = 0.45 * [view.width * view.dx, view.height * view.dy][k];
      return high - low < 2 * half ? (low + high) / 2 : Math.min(Math.max([view.x, view.y][k], low + half), high - half);
    });
    return view.with({ x, y });
  }

  /** Zooms out by `factor`, and keeps the place at one pixel. */
  zoomed(projection, factor, column, row) {
    const { dx, dy } = this.with({ dx: this.dx * factor, dy: this.dy * factor }).scaledFor(projection);
    const [x, y] = [this.xAt(column), this.yAt(row)];
    return this.with({ x: x + ((this.x - x) * dx) / this.dx, y: y + ((this.y - y) * dy) / this.dy, dx, dy });
  }
}
