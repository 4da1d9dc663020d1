// The plot of boxes and dots.
//
// The boxes are painted off screen, a few milliseconds in each frame, while the last picture of them
// is moved and stretched to stand in. So a frame costs the same however many there are.

import { clear, colour } from "./canvas.js";
import { FADE, paintDots, paintGrid, paintMark, paintShape } from "./paint.js";
import { contains } from "./projection.js";
import { View } from "./view.js";

/** Milliseconds of each frame for the boxes. */
const BUDGET = 4;
/** The most boxes in a frame. The browser does much of the work after the time is measured. */
const QUOTA = 600;
/** Milliseconds between frames in which dots only fade. */
const FADE_STEP = 300;
/** Coordinates beyond this stand for an open side, and the view is not fitted to them. */
const FAR = 1e15;

const STYLES = {
  simplified: { fill: 0, width: 5, ink: 0.5, dash: [] },
  request: { fill: 0.09, width: 1.25, ink: 1, dash: [] },
  response: { fill: 0, width: 2, ink: 1, dash: [2, 7] },
};

export class Plot {
  view = null;
  dots = [];
  /** The labels of the two axes, as last drawn. */
  labels = [[], []];
  passedColour = "passed";
  /** Told the middle and the size of a view that the user has chosen, or null for one that fits. */
  onSteer = () => {};
  #layers = {};
  #mark = {};
  /** The finished picture of the boxes, and the one being painted. */
  #shown = null;
  #job = null;
  #isStale = true;
  #isDirty = true;
  #drawn = 0;
  #isSteered = false;
  #extent = null;
  #spare = document.createElement("canvas");

  constructor(canvas) {
    this.canvas = canvas;
    new ResizeObserver(() => this.#resize()).observe(canvas);
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.repaint();
    const frame = (now) => {
      requestAnimationFrame(frame);
      this.#frame(now);
    };
    requestAnimationFrame(frame);
  }

  /** Starts afresh on other axes. */
  reset(projection) {
    this.projection = projection;
    [this.dots, this.#layers, this.#mark] = [[], {}, {}];
    this.view = this.#shown = this.#job = null;
    this.restore(null);
  }

  /** `layers` has the shapes of some of `STYLES`. */
  setLayers(layers) {
    this.#layers = layers;
    this.repaint();
    this.#follow(Object.values(layers).flat());
  }

  /** Each dot has a `point`, a `time` and `isPassed`. */
  setDots(dots) {
    [this.dots, this.#isDirty] = [dots, true];
    this.#follow([]);
  }

  setMark(mark) {
    [this.#mark, this.#isDirty] = [mark, true];
  }

  repaint() {
    this.#isStale = true;
  }

  fit() {
    this.restore(null);
    this.onSteer(null);
  }

  /** Shows what `onSteer` was once told. */
  restore(place) {
    [this.#isSteered, this.#extent, this.#isDirty] = [place !== null, null, true];
    if (!place) return this.#follow(Object.values(this.#layers).flat());
    const [[x, y, across, up], { width, height }] = [place, this.#size()];
    this.#show(this.projection.place?.(x) ?? x, y, across / width, up / height);
  }

  move(columns, rows) {
    const { view } = this;
    if (view) this.#steer(view.with({ x: view.x + columns * view.dx, y: view.y - rows * view.dy }));
  }

  zoom(factor, column = this.canvas.clientWidth / 2, row = this.canvas.clientHeight / 2) {
    if (this.view) this.#steer(this.view.zoomed(this.projection, factor, column, row));
  }

  /** Brings a point into sight. */
  reveal([x, y]) {
    if (this.view && !this.view.has([x, y])) this.#steer(this.view.with({ x, y }));
  }

  /** The nearest dot within `reach` of a pixel, or else the least shape there, with its layer. */
  pick(column, row, reach) {
    const { view } = this;
    if (!view) return {};
    const least = (items, measure) => items.reduce((best, it) => (!best || measure(it) < measure(best) ? it : best), null);
    const distance = ({ point }) => Math.hypot(view.column(point[0]) - column, view.row(point[1]) - row);
    const dot = least(this.dots.filter((it) => distance(it) <= reach).reverse(), distance);
    if (dot) return { dot };
    const at = [view.xAt(column), view.yAt(row)];
    // A box of a few pixels cannot be hit, so it is enough to come near.
    const isNear = (it) => it.right - it.left < reach * view.dx && distance({ point: [it.left, it.top] }) <= reach;
    const size = (it) => Math.min(it.right - it.left, FAR) * Math.min(it.top - it.bottom, FAR) * (it.isOpen && !it.spans ? 2 : 1);
    const hits = Object.entries(this.#layers).flatMap(([layer, shapes]) =>
      shapes.filter((shape) => contains(shape, at) || isNear(shape)).map((shape) => ({ layer, shape })));
    return least(hits, (hit) => size(hit.shape)) ?? {};
  }

  #size() {
    return { width: Math.max(this.canvas.clientWidth, 1), height: Math.max(this.canvas.clientHeight, 1) };
  }

  #resize() {
    if (!this.#isSteered) return this.projection && this.restore(null);
    [this.view, this.#isStale] = [this.view.with(this.#size()), true];
  }

  #steer(view) {
    [this.view, this.#isSteered, this.#isStale] = [view.within(this.projection), true, true];
    const { x, y, dx, dy, width, height } = this.view;
    this.onSteer([x, y, dx * width, dy * height]);
  }

  /** Shows at least this much in each pixel. */
  #show(x, y, dx, dy) {
    const [aspect, { width, height }] = [this.projection.aspect(y), this.#size()];
    if (aspect) [dx, dy] = [Math.max(dx, dy / aspect), Math.max(dy, dx * aspect)];
    [this.view, this.#isStale] = [new View(x, y, dx, dy, width, height).within(this.projection), true];
  }

  /** Widens the view to hold the dots and `shapes`, unless someone has moved it. It never narrows by itself. */
  #follow(shapes) {
    if (this.#isSteered) return;
    const wasEmpty = !this.#extent;
    const extent = this.#extent ?? [[Infinity, -Infinity], [Infinity, -Infinity]];
    let hasGrown = false;
    const widen = (k, at) => {
      if (!(Math.abs(at) < FAR) || (extent[k][0] <= at && at <= extent[k][1])) return;
      hasGrown ||= wasEmpty || extent[k][0] >= extent[k][1] || !this.view.has(k ? [this.view.x, at] : [at, this.view.y]);
      extent[k] = [Math.min(extent[k][0], at), Math.max(extent[k][1], at)];
    };
    for (const { left, right, bottom, top } of shapes.filter((shape) => !shape.isOpen)) {
      widen(0, left), widen(0, right), widen(1, bottom), widen(1, top);
    }
    for (const { point } of this.dots) widen(0, point[0]), widen(1, point[1]);
    if (hasGrown) this.#extent = extent;
    else if (!wasEmpty || !shapes.length) return;

    const { width, height } = this.#size();
    const [[x, across], [y, up]] = extent.map(([low, high], k) => {
      const { limits, step, sides } = this.projection.scales[k];
      if (low > high) return sides ? [(limits[0] + limits[1]) / 2, hasGrown ? 0.1 : 360] : [0, 10 * step || 2];
      return [(low + high) / 2, 1.2 * (high - low + step) || (sides ? 0.1 : 2)];
    });
    this.#show(x, y, across / width, up / height);
  }

  #frame(now) {
    if (this.view && this.#isStale && !this.#job) {
      [this.#job, this.#isStale] = [this.#paintBoxes(this.view, this.#layers), false];
    }
    const isBusy = this.#job !== null;
    if (this.#job?.next().done) this.#job = null;
    const isFading = now > this.#drawn + FADE_STEP && this.dots.some((dot) => this.#drawn < dot.time + FADE);
    if (!isBusy && !this.#isDirty && !isFading) return;
    [this.#isDirty, this.#drawn] = [false, now];

    const { width, height } = this.#size();
    const [pen, view] = [clear(this.canvas, width, height), this.view];
    if (!view) return;
    this.labels = paintGrid(pen, view, this.projection.scales);
    if (this.#shown) {
      const { picture, view: old } = this.#shown;
      const [column, row] = [view.column(old.xAt(0)), view.row(old.yAt(0))];
      pen.drawImage(picture, column, row, (old.width * old.dx) / view.dx, (old.height * old.dy) / view.dy);
    }
    paintDots(pen, view, this.dots, now, this.passedColour);
    paintMark(pen, view, this.#mark);
    pen.globalAlpha = 1;
  }

  *#paintBoxes(view, layers) {
    const picture = this.#spare;
    const pen = clear(picture, view.width, view.height);
    let [end, quota] = [performance.now() + BUDGET, QUOTA];
    for (const [name, { fill, width, ink, dash }] of Object.entries(STYLES)) {
      const shapes = layers[name] ?? [];
      const style = { fill, ink, grain: shapes.length > 1000 ? 6 : shapes.length > 50 ? 2 : 1 };
      pen.fillStyle = pen.strokeStyle = colour(name);
      pen.lineWidth = shapes.length > 1000 ? 1 : width;
      pen.setLineDash(dash);
      // One tint says as much as many.
      const tint = shapes.find((shape) => shape.isOpen && !shape.spans);
      for (const shape of shapes) {
        if (shape.isOpen && !shape.spans && shape !== tint) continue;
        quota -= paintShape(pen, view, shape, style);
        if (quota <= 0 || performance.now() > end) {
          yield;
          [end, quota] = [performance.now() + BUDGET, QUOTA];
        }
      }
    }
    this.#spare = this.#shown?.picture ?? document.createElement("canvas");
    this.#shown = { picture, view };
  }
}
