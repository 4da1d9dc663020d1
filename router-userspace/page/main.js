// Asks the daemon, and hands its answers to the parts of the page.

import { CLASSES, Histogram } from "./histogram.js";
import { byId, number, offer, say, showHeading, showInterfaces, showMembers, showNeighbours } from "./panels.js";
import { FADE, Plot } from "./plot.js";
import { Flat, Globe } from "./projection.js";

/** All in milliseconds. */
const POLL = 250;
const REGIONS_POLL = 1000;
const PATIENCE = 3000;
const MOST_DOTS = 1500;
const LAYERS = ["request", "simplified", "response"];
const MAP = "map";

const plot = new Plot(byId("plot"));
const histogram = new Histogram(byId("histogram"));
const pause = (time) => new Promise((resume) => setTimeout(resume, time));

/** What is known of one channel in one run of the daemon. */
let watch = null;
/** What is drawn of it. A new choice makes a new one, and answers meant for the old are dropped. */
let scene = null;

async function ask(view, query) {
  const response = await fetch(`view/${view}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(PATIENCE) });
  if (!response.ok) throw Object.assign(new Error(await response.text()), { isRefusal: true });
  return response.json();
}

function startWatch(state, channel) {
  const { status, dimensions, position, is_geocentric: isGeocentric } = state;
  offer("channel", status.channels.map(({ name }, n) => [n, name]));
  offer("port", status.interfaces.map(({ name }, n) => [n, name]));
  const old = byId("across").dataset.choices;
  const axes = dimensions.map((name, n) => [n, name]);
  offer("across", isGeocentric ? [[MAP, "longitude"], ...axes] : axes);
  offer("up", isGeocentric ? [[MAP, "latitude"], ...axes] : axes);
  if (old !== byId("across").dataset.choices) {
    const usual = position.length >= 2 ? position : [0, Math.min(1, axes.length - 1)];
    [byId("across").value, byId("up").value] = isGeocentric ? [MAP, MAP] : usual;
  }
  watch = { run: [status.node, status.run].join(), channel, state, dots: [], last: 0, past: [] };
  histogram.reset();
  startScene();
}

function startScene() {
  const { position } = watch.state;
  const axes = [byId("across").value, byId("up").value];
  const isSquare = axes.every((axis) => position.includes(+axis));
  const projection = axes[0] === MAP ? new Globe(position) : new Flat(axes.map(Number), isSquare);
  scene = { projection, port: +byId("port").value, way: byId("way").value, regions: null, shapes: {}, asked: -Infinity };
  plot.reset(projection);
  LAYERS.forEach((layer) => say(layer, "…"));
  showDots();
}

async function fetchRegions() {
  const [own, { revision }] = [scene, watch.state];
  if (own.isAsking || own.revision === revision || performance.now() < own.asked + REGIONS_POLL) return;
  [own.isAsking, own.asked] = [true, performance.now()];
  try {
    own.regions = await ask("regions", { channel: watch.channel, port: own.port, way: own.way, axes: own.projection.axes });
    own.anchor = own.projection.anchor;
    const shapes = {};
    for (const layer of LAYERS) {
      shapes[layer] = [];
      for (const [n, box] of (own.regions[layer]?.boxes ?? []).entries()) {
        const shape = own.projection.shape(box);
        if (shape) shapes[layer].push(shape);
        // Lets the browser draw a frame.
        if (n % 400 === 399) await pause(0);
      }
    }
    [own.shapes, own.revision] = [shapes, revision];
    if (own === scene) showRegions();
  } catch {
    // The next poll says what is wrong, and tries again.
  }
  own.isAsking = false;
}

function showRegions() {
  for (const layer of scene.regions ? LAYERS : []) {
    const { count, shown } = scene.regions[layer] ?? {};
    say(layer, count === undefined ? "none" : shown < count ? `${number(shown)} of ${number(count)}` : number(count));
  }
  plot.setLayers(Object.fromEntries(Object.entries(scene.shapes).filter(([layer]) => byId(`show-${layer}`).checked)));
  showEmpty();
}

function showDots() {
  const { port, way, projection } = scene;
  const isMine = ({ from, toward }) => (way === "in" ? from === port : toward === port || (from !== null && from !== port));
  const mine = watch.dots.filter(isMine).map(({ values, passed, time }) => ({
    point: projection.point(values),
    isPassed: way === "in" ? passed.length > 0 : passed.includes(port),
    time,
  }));
  const passed = mine.filter((dot) => dot.isPassed).length;
  say("passed", number(passed));
  say("dropped", number(mine.length - passed));
  plot.setDots(mine.filter((dot) => dot.point));
  const [{ share }, unplaced] = [watch.state, mine.length - plot.dots.length];
  const remarks = [share < 0.7 && `1 packet in ${number(1 / Math.min(share, 0.5))}`, unplaced && `${number(unplaced)} off these axes`];
  say("sampling", remarks.filter(Boolean).join("; "));
  // Boxes with an open side can be placed once anything else has been.
  if (scene.regions && scene.anchor !== projection.anchor) scene.revision = null;
  showEmpty();
}

function showEmpty() {
  const isEmpty = scene.regions && !scene.regions.request.count && !plot.dots.length;
  const text = scene.way === "out"
    ? "Nobody on this link has asked for anything, and no packet is passing.\nRun “afspctl subscribe” on a host there."
    : "Nobody wants anything from this link, and no packet is arriving.";
  say("plot-empty", isEmpty ? text : "");
}

function showCounters(state, channel, now) {
  const total = ({ counters }, name) => counters.reduce((sum, row) => sum + row[name], 0);
  const [first, last] = [watch.past[0], watch.past.at(-1)];
  if (last) {
    const counts = CLASSES.map((name) => total(state, name) - total(last, name));
    histogram.add(now / 1000, (now - last.time) / 1000, counts);
  }
  CLASSES.forEach((name) => say(name, number(total(state, name))));
  const quiet = channel.marking ? "Marking is on, but no packet has come." : `Marking is off. Switch it on with\n“afspctl mark ${channel.name} on”.`;
  say("histogram-empty", histogram.draw(now / 1000) ? "" : quiet);

  const rate = (row, port) => (first ? (1000 * (row.sent - first.counters[port].sent)) / (now - first.time) : 0);
  showInterfaces(state, channel, state.counters.map(rate));
  watch.past = [...watch.past.slice(-7), { time: now, counters: state.counters }];
}

async function poll() {
  const chosen = +byId("channel").value;
  const state = await ask("state", { channel: chosen, after: watch?.channel === chosen ? watch.last : 0 });
  if (watch?.run !== [state.status.node, state.status.run].join() || watch.channel !== chosen) startWatch(state, chosen);
  const [now, channel] = [performance.now(), state.status.channels[chosen]];
  watch.state = state;
  watch.last = state.dots.at(-1)?.number ?? watch.last;
  const fresh = state.dots.map((dot) => ({ ...dot, time: now }));
  watch.dots = [...watch.dots.filter((dot) => now < dot.time + FADE), ...fresh].slice(-MOST_DOTS);

  showHeading(state.status, channel);
  say("verb", channel.marking ? "Marked" : "Dropped");
  showCounters(state, channel, now);
  showMembers(state.status, channel);
  showNeighbours(state);
  showDots();
  fetchRegions();
}

for (const id of ["port", "way"]) byId(id).onchange = () => watch && startScene();
for (const [id, otherId, k] of [["across", "up", 1], ["up", "across", 0]]) {
  // Longitude and latitude come as a pair.
  byId(id).onchange = () => {
    const [own, other] = [byId(id), byId(otherId)];
    if (own.value === MAP) other.value = MAP;
    else if (other.value === MAP) other.value = watch.state.position[+own.value === watch.state.position[k] ? 1 - k : k];
    startScene();
  };
}
for (const layer of LAYERS) byId(`show-${layer}`).onchange = () => scene && showRegions();
byId("fit").onclick = () => plot.fit();

for (let heard = null; ; await pause(POLL)) {
  // The kernel samples only while someone asks.
  if (document.hidden) continue;
  const error = await poll().then(() => null, (error) => error);
  document.body.classList.toggle("lost", error !== null);
  if (!error) {
    heard = new Date();
    say("link", "● Live");
  } else if (error.isRefusal) {
    // A daemon that has restarted may have fewer channels.
    byId("channel").value = 0;
    say("link", `afspd refuses: ${error.message}`);
  } else {
    say("link", `Disconnected${heard ? ` since ${heard.toLocaleTimeString()}` : ""}. Trying again…`);
  }
}
