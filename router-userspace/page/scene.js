// What the plot shows: one way across one interface, on two axes.

import { ask, pause } from "./daemon.js";
import { byId, fill, html, number, plural, say } from "./dom.js";
import { losses } from "./history.js";
import { Plot } from "./plot.js";
import { Flat, Globe } from "./projection.js";

export const LAYERS = ["request", "simplified", "response"];
/** Stands for longitude across and latitude up. No dimension can have this name. */
export const MAP = "*map";
/** Milliseconds. */
const REGIONS_POLL = 1000;

export const plot = new Plot(byId("plot"));

/** A new choice makes a new one, and answers meant for the old are dropped. */
export class Scene {
  #regions = null;
  #shapes = {};
  #revision = null;
  #asked = -Infinity;
  #isAsking = false;
  #hidden = [];
  #dotCount = 0;
  #lacking = [];
  isOver = false;

  /** `subject` has the `name` of a channel, an `interface` and a `way`. */
  constructor(subject, axes, state) {
    this.subject = subject;
    const numbers = axes.map((name) => state.dimensions.indexOf(name));
    this.projection = axes[0] === MAP ? new Globe(state.position, state.geodetic) : new Flat(numbers, state);
    plot.reset(this.projection);
    LAYERS.forEach((layer) => say(layer, "…"));
    fill("unplaced");
    const isOut = subject.way === "out";
    say("request-means", isOut ? "what is asked for on this link" : "what the other interfaces want");
    say("response-means", isOut ? "what the neighbour is told it will get" : "what is said to come from here");
  }

  hide(layers) {
    if (`${layers}` === `${this.#hidden}`) return;
    this.#hidden = layers;
    this.#showRegions();
  }

  async fetchRegions(revision) {
    if (this.#isAsking || this.#revision === revision || performance.now() < this.#asked + REGIONS_POLL) return;
    [this.#isAsking, this.#asked] = [true, performance.now()];
    // If this fails, the next poll says what is wrong, and tries again.
    const regions = await ask("regions", { ...this.subject, axes: this.projection.axes }, 60000).catch(() => null);
    const shapes = {};
    for (const layer of LAYERS) {
      const { boxes = [], ids } = regions?.[layer] ?? {};
      shapes[layer] = [];
      for (const [n, box] of boxes.entries()) {
        shapes[layer].push(...this.projection.shapes(box).map((shape) => ({ ...shape, id: ids[n] })));
        // Lets the browser draw a frame.
        if (n % 400 === 399) await pause(0);
      }
    }
    this.#isAsking = false;
    if (!regions || this.isOver) return;
    [this.#regions, this.#shapes, this.#revision] = [regions, shapes, revision];
    this.#showRegions();
  }

  #showRegions() {
    if (!this.#regions) return;
    for (const layer of LAYERS) {
      const { count, shown } = this.#regions[layer] ?? {};
      say(layer, count === undefined ? "none" : shown < count ? `${number(shown)} of ${number(count)}` : number(count));
    }
    const { unplaced, named } = this.#regions.request;
    fill(
      "unplaced",
      unplaced && "Also asked for, with no outline on these axes: ",
      named.map(([id, filter]) => html("button", { class: "plain", "data-box": id }, filter)),
      unplaced > named.length && `and ${number(unplaced - named.length)} more`,
    );
    plot.setLayers(Object.fromEntries(Object.entries(this.#shapes).filter(([layer]) => !this.#hidden.includes(layer))));
    this.#showEmpty();
  }

  showDots({ state, dots, history }) {
    const { subject: { way, interface: name }, projection } = this;
    const port = state.status.interfaces.findIndex((it) => it.name === name);
    const isMine = ({ from, toward }) => (way === "in" ? from === port : toward === port || (from !== null && from !== port));
    const mine = dots.filter(isMine).map(({ values, passed, time, number }) => ({
      point: projection.point(values),
      isPassed: way === "in" ? passed.length > 0 : passed.includes(port),
      values, time, number,
    }));
    const placed = mine.filter((dot) => dot.point);
    plot.setDots(placed);
    this.#followHeight(placed);
    this.#dotCount = mine.length;
    const axes = projection instanceof Flat ? projection.axes : [];
    this.#lacking = axes.filter((axis) => mine.every((dot) => dot.values[axis] === null)).map((axis) => `“${state.dimensions[axis]}”`);

    const lost = way === "out" ? losses(history, name).reduce((sum, it) => sum + (it.isLeaving ? it.count : 0), 0) : 0;
    const isLosing = lost > history.change(name, "sent") * history.delivered(name);
    const isMarking = state.status.channels[state.channel].marking;
    const passed = mine.filter((dot) => dot.isPassed).length;
    plot.passedColour = isLosing ? "wnr" : "passed";
    byId("passed-mark").classList.toggle("wnr", isLosing);
    say("passed-verb", isLosing ? "Wanted, but lost" : "Passed");
    say("passed", number(passed));
    say("passed-means", way === "out" ? "a filter on this link wants it" : "some other interface wants it");
    say("verb", isMarking ? "Marked" : "Dropped");
    say("dropped", number(mine.length - passed));
    say("dropped-means", isMarking ? "not wanted; marking sends it anyway" : "not wanted, or it cannot be forwarded");
    const share = state.share < 0.7 ? `1 packet in ${number(1 / Math.min(state.share, 0.5))}` : "the packets";
    const unplaced = mine.length - placed.length;
    say("sampling", `Dots are ${share} of the last seconds.${unplaced ? ` ${plural(unplaced, "is", "are")} off these axes.` : ""}`);
    this.#showEmpty();
  }

  /** The side of a large box leans, so it is drawn at the height of most of the traffic. */
  #followHeight(dots) {
    const heights = dots.map((dot) => dot.point[2]).sort((a, b) => a - b);
    const median = heights[heights.length >> 1];
    if (!(Math.abs(median - this.projection.height) > 100)) return;
    this.projection.height = median;
    plot.repaint();
  }

  #showEmpty() {
    let text = "";
    if (this.#dotCount && !plot.dots.length) {
      const what = this.#lacking.length ? [...new Set(this.#lacking)].join(" or ") : this.projection instanceof Flat ? "a place on both axes" : "a position";
      text = `Packets are arriving, but none has ${what}.\nChoose other axes to see them.`;
    } else if (!this.#dotCount && this.#regions && !this.#regions.request.count) {
      text = this.subject.way === "out"
        ? "Nobody on this link has asked for anything, and no packet is passing.\nRun “afspctl subscribe” on a host there."
        : "Nobody wants anything from this link, and no packet is arriving.";
    }
    say("plot-empty", text);
  }
}
