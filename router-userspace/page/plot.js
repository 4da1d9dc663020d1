// The plot of boxes and dots.
//
// The boxes are painted off screen, a few milliseconds in each frame, while the last picture of them
// is moved and stretched to stand in. So a frame costs the same however many there are.

import { clear, colour, round } from "./canvas.js";

/** Milliseconds of each frame for the boxes. */
const BUDGET = 4;
/** The most boxes in a frame. The browser does much of the work after the time is measured. */
const QUOTA = 600;
/** Milliseconds for which a dot is seen. */
export const FADE = 5000;
/** Coordinates beyond this stand for an open side, and the view is not fitted to them. */
const FAR = 1e15;

const STYLES = {
  simplified: { fill: 0, width: 5, ink: 0.5, dash: [] },
  request: { fill: 0.09, width: 1.25, ink: 1, dash: [] },
  response: { fill: 0, width: 2, ink: 1, dash: [2, 7] },
};

/** What part of the plane is shown: its middle, and the units in a pixel. */
class View {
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
}

export class Plot {
  #view = null;
  #layers = {};
  /** The finished picture of the boxes, and the one being painted. */
  #shown = null;
  #job = null;
  #isStale = true;
  #isDirty = true;
  #isSteered = false;
  #extent = null;
  #spare = document.createElement("canvas");
  dots = [];

  constructor(canvas) {
    this.canvas = canvas;
    canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
    canvas.onpointermove = ({ buttons, movementX, movementY }) => {
      const view = this.#view;
      if (buttons && view) this.#steer({ x: view.x - movementX * view.dx, y: view.y + movementY * view.dy });
    };
    canvas.addEventListener("wheel", (event) => this.#zoom(event), { passive: false });
    new ResizeObserver(() => (this.#isSteered ? this.#steer(this.#size()) : this.fit())).observe(canvas);
    matchMedia("(prefers-color-scheme: dark)").onchange = () => (this.#isStale = true);
    const frame = (now) => {
      requestAnimationFrame(frame);
      this.#frame(now);
    };
    requestAnimationFrame(frame);
  }

  /** Starts afresh on other axes. */
  reset(projection) {
    this.projection = projection;
    [this.dots, this.#layers] = [[], {}];
    this.#view = this.#shown = this.#job = null;
    this.fit();
  }

  /** `layers` has the shapes of some of `STYLES`. */
  setLayers(layers) {
    this.#layers = layers;
    this.#isStale = true;
    this.#follow();
  }

  /** Each dot has a `point`, a `time` and `isPassed`. */
  setDots(dots) {
    this.dots = dots;
    this.#isDirty = true;
    this.#follow();
  }

  fit() {
    [this.#isSteered, this.#extent, this.#isDirty] = [false, null, true];
    this.#follow();
  }

  #size() {
    return { width: this.canvas.clientWidth, height: this.canvas.clientHeight };
  }

  #steer(changes) {
    [this.#view, this.#isSteered, this.#isStale] = [this.#view.with(changes), true, true];
  }

  #zoom(event) {
    event.preventDefault();
    const view = this.#view;
    const factor = Math.exp(Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY), 150) / 500);
    // Past this, neighbouring pixels would be the same number.
    if (!view || (factor < 1 && view.dx < 1e-13 * Math.max(1, Math.abs(view.x)))) return;
    const [x, y] = [view.xAt(event.offsetX), view.yAt(event.offsetY)];
    this.#steer({ x: x + (view.x - x) * factor, y: y + (view.y - y) * factor, dx: view.dx * factor, dy: view.dy * factor });
  }

  /** Widens the view to hold everything, unless someone has moved it. It never narrows by itself. */
  #follow() {
    if (this.#isSteered) return;
    const extent = this.#extent ?? [[Infinity, -Infinity], [Infinity, -Infinity]];
    const widen = (k, at) => {
      if (Math.abs(at) < FAR) extent[k] = [Math.min(extent[k][0], at), Math.max(extent[k][1], at)];
    };
    for (const shape of Object.values(this.#layers).flat()) {
      if (shape.isOpen) continue;
      widen(0, shape.left), widen(0, shape.right), widen(1, shape.bottom), widen(1, shape.top);
    }
    for (const { point } of this.dots) point.forEach((at, k) => widen(k, at));
    const [[left, right], [bottom, top]] = extent.map(([low, high]) => (low <= high ? [low, high] : [0, 0]));
    const old = this.#extent && this.#view;
    const isInView = old && old.xAt(0) < left && right < old.xAt(old.width) && old.yAt(old.height) < bottom && top < old.yAt(0);
    if (isInView || (extent.every(([low, high]) => low > high) && !Object.values(this.#layers).flat().length)) return;

    const { width, height } = this.#size();
    let [dx, dy] = [(1.2 * (right - left || 2)) / width, (1.2 * (top - bottom || 2)) / height];
    const aspect = this.projection.aspect((bottom + top) / 2);
    if (aspect) [dx, dy] = [Math.max(dx, dy / aspect), Math.max(dy, dx * aspect)];
    this.#view = new View((left + right) / 2, (bottom + top) / 2, dx, dy, width, height);
    this.#extent = left < right || bottom < top ? extent : null;
    this.#isStale = true;
  }

  #frame(now) {
    if (this.#view && this.#isStale && !this.#job) {
      [this.#job, this.#isStale] = [this.#paintBoxes(this.#view, this.#layers), false];
    }
    const isBusy = this.#job !== null;
    if (this.#job?.next().done) this.#job = null;
    if (!isBusy && !this.#isDirty && !this.dots.some((dot) => now < dot.time + FADE + 100)) return;
    this.#isDirty = false;

    const { width, height } = this.#size();
    const [pen, view] = [clear(this.canvas, width, height), this.#view];
    if (!view) return;
    this.#paintGrid(pen, view);
    if (this.#shown) {
      const { picture, view: old } = this.#shown;
      const [column, row] = [view.column(old.xAt(0)), view.row(old.yAt(0))];
      pen.drawImage(picture, column, row, (old.width * old.dx) / view.dx, (old.height * old.dy) / view.dy);
    }
    this.#paintDots(pen, view, now);
  }

  *#paintBoxes(view, layers) {
    const picture = this.#spare;
    const pen = clear(picture, view.width, view.height);
    let [end, quota] = [performance.now() + BUDGET, QUOTA];
    for (const [name, { fill, width, ink, dash }] of Object.entries(STYLES)) {
      const shapes = layers[name] ?? [];
      pen.fillStyle = pen.strokeStyle = colour(name);
      pen.lineWidth = shapes.length > 1000 ? 1 : width;
      pen.setLineDash(dash);
      for (const shape of shapes) {
        quota -= paintShape(pen, view, shape, fill, ink);
        if (quota <= 0 || performance.now() > end) {
          yield;
          [end, quota] = [performance.now() + BUDGET, QUOTA];
        }
      }
    }
    this.#spare = this.#shown?.picture ?? document.createElement("canvas");
    this.#shown = { picture, view };
  }

  #paintGrid(pen, view) {
    const ticks = (low, high, step) => {
      const digits = Math.min(20, Math.max(0, -Math.floor(Math.log10(step))));
      const first = Math.ceil(low / step);
      return Array.from({ length: Math.min(50, Math.floor(high / step) - first + 1) }, (_, n) => {
        const at = (first + n) * step + 0;
        return [at, this.projection.label(at.toLocaleString("en", { minimumFractionDigits: digits }))];
      });
    };
    const [line, faint] = [colour("line"), colour("faint")];
    const rule = (text, rectangle, place) => {
      pen.fillStyle = line;
      pen.fillRect(...rectangle);
      pen.fillStyle = faint;
      pen.fillText(text, ...place);
    };
    for (const [x, text] of ticks(view.xAt(0), view.xAt(view.width), round(90 * view.dx))) {
      const column = Math.round(view.column(x));
      rule(text, [column, 0, 1, view.height], [column + 4, view.height - 4]);
    }
    for (const [y, text] of ticks(view.yAt(view.height - 20), view.yAt(0), round(60 * view.dy))) {
      const row = Math.round(view.row(y));
      rule(text, [0, row, view.width, 1], [2, row - 4]);
    }
  }

  #paintDots(pen, view, now) {
    [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [colour("passed"), colour("dropped"), 1.25];
    for (const { point, time, isPassed } of this.dots) {
      const [column, row] = [view.column(point[0]), view.row(point[1])];
      pen.globalAlpha = Math.min(1, Math.max(0, (2 * (time + FADE - now)) / FADE));
      pen.beginPath();
      if (isPassed) {
        pen.arc(column, row, 2.75, 0, 2 * Math.PI);
        pen.fill();
      } else {
        for (const slant of [2.5, -2.5]) {
          pen.moveTo(column - 2.5, row - slant);
          pen.lineTo(column + 2.5, row + slant);
        }
        pen.stroke();
      }
    }
    pen.globalAlpha = 1;
  }
}

/** Gives a rough measure of the work. */
function paintShape(pen, view, shape, fill, ink) {
  const within = (at, size) => Math.min(Math.max(at, -5), size + 5);
  const [left, right] = [shape.left, shape.right].map((x) => within(view.column(x), view.width));
  const [top, bottom] = [shape.top, shape.bottom].map((y) => within(view.row(y), view.height));
  if (right < 0 || bottom < 0 || left > view.width || top > view.height) return 0;
  const [width, height] = [right - left, bottom - top];
  if (width < 4 && height < 4) {
    pen.globalAlpha = 0.7;
    pen.fillRect(left, top, Math.max(width, 1.5), Math.max(height, 1.5));
    return 0.25;
  }
  pen.beginPath();
  if (shape.corners) shape.corners.forEach(([x, y]) => pen.lineTo(view.column(x), view.row(y)));
  else pen.rect(left, top, width, height);
  pen.closePath();
  if (fill) {
    pen.globalAlpha = shape.isOpen ? fill / 3 : fill;
    pen.fill();
  }
  pen.globalAlpha = ink;
  pen.stroke();
  return 1 + (width * height) / 20000;
}
