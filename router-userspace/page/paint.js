// Painting the parts of the plot.

import { ticks } from "./axes.js";
import { colour } from "./canvas.js";

/** Milliseconds for which a dot is seen. */
export const FADE = 5000;

/** Gives the labels across and up. */
export function paintGrid(pen, view, [across, up]) {
  const [line, faint] = [colour("line"), colour("faint")];
  // On a map the lines end where the earth does.
  const ends = (scale, pixel, size) => (scale.sides ? scale.limits.map((at) => Math.min(Math.max(pixel(at), 0), size)) : [0, size]);
  const [[left, right], [bottom, top]] = [ends(across, view.column, view.width), ends(up, view.row, view.height)];
  const rule = (text, rectangle, place) => {
    pen.fillStyle = line;
    pen.fillRect(...rectangle);
    pen.fillStyle = faint;
    if (place[0] + pen.measureText(text).width <= view.width && place[1] > 8) pen.fillText(text, ...place);
    return text;
  };
  const columns = ticks(across, view.xAt(0), view.xAt(view.width), Math.min(90, view.width / 4) * view.dx).map(([x, text]) => {
    const column = Math.round(view.column(x));
    return rule(text, [column, top, 1, bottom - top], [column + 4, view.height - 4]);
  });
  const rows = ticks(up, view.yAt(view.height - 20), view.yAt(0), (up.names?.length ? 20 : 50) * view.dy).map(([y, text]) => {
    const row = Math.round(view.row(y));
    return rule(text, [left, row, right - left, 1], [2, row - 4]);
  });
  return [columns, rows];
}

export function paintDots(pen, view, dots, now, passedColour) {
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [colour(passedColour), colour("dropped"), 1.25];
  for (const { point, time, isPassed } of dots) {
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

/** Marks what is being explained: a ring around a `point`, or a heavier outline on a `shape`. */
export function paintMark(pen, view, { point, shape }) {
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [colour("ink"), colour("ink"), 2];
  if (shape && !shape.spans) paintShape(pen, view, shape, { fill: 0, ink: 1 });
  if (!point) return;
  pen.beginPath();
  pen.arc(view.column(point[0]), view.row(point[1]), 8, 0, 2 * Math.PI);
  pen.stroke();
}

/** Gives a rough measure of the work. A curved shape is drawn in rows of `grain` pixels. */
export function paintShape(pen, view, shape, { fill, ink, grain }) {
  const within = (at, size) => Math.min(Math.max(at, -5), size + 5);
  const column = (x) => within(view.column(x), view.width);
  const finish = (area, outline) => {
    pen.globalAlpha = shape.isOpen && !shape.spans ? fill / 3 : fill;
    if (fill) pen.fill(area);
    pen.globalAlpha = ink;
    pen.stroke(outline);
  };
  if (shape.spans) {
    finish(...trace(view, (y) => shape.spans(y).map((span) => span.map(column)), grain));
    return 20 / grain;
  }
  const [left, right] = [shape.left, shape.right].map(column);
  const [top, bottom] = [shape.top, shape.bottom].map((y) => within(view.row(y), view.height));
  if (right < 0 || bottom < 0 || left > view.width || top > view.height) return 0;
  const [width, height] = [right - left, bottom - top];
  if (width < 4 && height < 4) {
    pen.globalAlpha = 0.45;
    pen.fillRect(left, top, Math.max(width, 1.5), Math.max(height, 1.5));
    return 0.25;
  }
  const path = new Path2D();
  if (shape.corners) shape.corners.forEach(([x, y]) => path.lineTo(view.column(x), view.row(y)));
  else path.rect(left, top, width, height);
  path.closePath();
  finish(path, path);
  return 1 + (width * height) / 20000;
}

/** The area and the outline of a shape that has spans of columns at each height. */
function trace(view, spansAt, grain) {
  const [area, outline] = [new Path2D(), new Path2D()];
  const line = (x0, y0, x1, y1) => (outline.moveTo(x0, y0), outline.lineTo(x1, y1));
  let last = [];
  for (let row = -2 * grain; row < view.height + grain; row += grain) {
    const spans = spansAt(view.yAt(row + grain / 2));
    for (const [left, right] of spans) area.rect(left, row, right - left, grain);
    // Between two rows, the outline runs wherever just one of them is inside.
    const ends = [...last, ...spans].flat().sort((a, b) => a - b);
    for (let n = 0; n < ends.length; n += 2) line(ends[n], row, ends[n + 1], row);
    for (const end of spans.flat()) line(end, row, end, row + grain);
    last = spans;
  }
  return [area, outline];
}
