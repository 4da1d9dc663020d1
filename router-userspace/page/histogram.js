// The four classes of packets, a bar for each second.

import { clear, colour, round } from "./canvas.js";

/** From the bottom of a bar up. */
export const CLASSES = ["wnr", "nwr", "wr", "nwnr"];
const SECONDS = 60;

export class Histogram {
  constructor(canvas) {
    this.canvas = canvas;
    this.reset();
  }

  reset() {
    this.bars = new Map();
  }

  /** Adds a count for each of `CLASSES`, made in the `seconds` up to `now`. */
  add(now, seconds, counts) {
    for (let second = Math.floor(Math.max(now - seconds, now - SECONDS)); second < now; second++) {
      const share = (Math.min(now, second + 1) - Math.max(now - seconds, second)) / seconds;
      this.bars.set(second, counts.map((count, n) => count * share + (this.bars.get(second)?.[n] ?? 0)));
    }
    for (const second of this.bars.keys()) {
      if (second < now - SECONDS) this.bars.delete(second);
    }
  }

  /** Says whether there was anything to draw. */
  draw(now) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const pen = clear(this.canvas, width, height);
    const most = Math.max(0, ...[...this.bars.values()].map((counts) => counts.reduce((a, b) => a + b)));
    if (!most) return false;

    const [top, floor, step] = [round(Math.max(most, 2)), height - 16, width / SECONDS];
    pen.fillStyle = colour("line");
    for (const row of [14, floor]) pen.fillRect(0, row, width, 1);
    const colours = CLASSES.map(colour);
    for (const [second, counts] of this.bars) {
      let row = floor;
      counts.forEach((count, n) => {
        // One lost packet among thousands must still show.
        const size = count > 0 ? Math.max(((floor - 14) * count) / top, 2) : 0;
        pen.fillStyle = colours[n];
        pen.fillRect(width - (Math.ceil(now) - second) * step, (row -= size), step - 1, size);
      });
    }
    pen.fillStyle = colour("faint");
    pen.fillText(top.toLocaleString("en"), 0, 10);
    pen.fillText(`${SECONDS} s ago`, 0, height - 2);
    pen.fillText("now", width - pen.measureText("now").width, height - 2);
    return true;
  }
}
