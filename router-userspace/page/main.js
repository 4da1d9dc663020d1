// Asks the daemon, and hands its answers to the parts of the page. The address says what is shown.

import { amend, chosen, go } from "./address.js";
import { ask, repeat } from "./daemon.js";
import { byId, fill, html, offer, say } from "./dom.js";
import { ZOOM_STEP, listen } from "./gestures.js";
import { CLASSES, Histogram } from "./histogram.js";
import { History } from "./history.js";
import { showNeighbours, showNetwork } from "./network.js";
import { FADE } from "./paint.js";
import { showClasses, showFindings, showHeading, showMembers, showTraffic, showWarnings } from "./panels.js";
import { LAYERS, MAP, Scene, plot } from "./scene.js";
import * as why from "./why.js";

const MOST_DOTS = 1500;

const histogram = new Histogram(byId("histogram"));

/** What is known of one channel in one run of the daemon. */
let watch = null;
let scene = null;
let faults = 0;

/** What the address asks for, with the usual choice for whatever it lacks or the router has not. */
function resolve(state) {
  const [asked, notices] = [chosen(), []];
  const pick = (key, noun, names, usual) => {
    if (names.includes(asked[key])) return asked[key];
    if (asked[key]) notices.push(`There is no ${noun} “${asked[key]}” here, so this shows ${usual === MAP ? "the map" : usual}.`);
    // Written down, so that the same is shown after the config has been put in another order.
    else amend({ [key]: usual });
    return usual;
  };
  const { dimensions, position, is_geocentric: isGeocentric } = state;
  const interfaces = state.counters.map((row) => row.interface);
  const axes = [...(isGeocentric ? [MAP] : []), ...dimensions.filter((_, n) => !state.axes[n].is_text)];
  const flat = position.length >= 2 ? position.map((n) => dimensions[n]) : [axes[0], axes[1] ?? axes[0]];
  const own = state.status.channels[state.channel].name;
  const subject = {
    name: pick("channel", "channel", [own], own),
    interface: pick("interface", "interface", interfaces, interfaces[0]),
    way: pick("way", "direction", ["in", "out"], "out"),
  };
  let pair = ["across", "up"].map((key, k) => pick(key, "dimension", axes, isGeocentric ? MAP : flat[k] ?? dimensions[0]));
  if (pair.includes(MAP)) pair = [MAP, MAP];

  const labelled = (names, map) => names.map((name) => [name, name === MAP ? map : name]);
  offer("channel", labelled(state.status.channels.map((it) => it.name)), subject.name);
  offer("port", labelled(interfaces), subject.interface);
  offer("across", labelled(axes, "longitude"), pair[0]);
  offer("up", labelled(axes, "latitude"), pair[1]);
  return { subject, pair, notices };
}

/** Shows the part of the plane that the address names. */
function restorePlace() {
  const place = chosen().at?.split("_").map(Number);
  plot.restore(place?.length === 4 && place.every(Number.isFinite) && place[2] > 0 && place[3] > 0 ? place : null);
}

function show() {
  const { state } = watch;
  const { subject, pair, notices } = resolve(state);
  const key = JSON.stringify([watch.key, subject, pair]);
  if (scene?.key !== key) {
    if (scene) scene.isOver = true;
    scene = Object.assign(new Scene(subject, pair, state), { key });
    byId("way").value = subject.way;
    restorePlace();
    why.reset(scene);
    showTraffic(null, subject);
    fetchTraffic();
  }
  const hidden = chosen().hide?.split("_") ?? [];
  LAYERS.forEach((layer) => (byId(`show-${layer}`).checked = !hidden.includes(layer)));
  byId("find").hidden = !state.has_entities;
  scene.hide(hidden);
  scene.showDots(watch);
  scene.fetchRegions(state.revision);

  const channel = state.status.channels[state.channel];
  showHeading(state.status, channel);
  showWarnings(watch, notices, faults);
  showNetwork(watch, subject.interface);
  showNeighbours(watch);
  showClasses(watch);
  showMembers(state.status, channel);
}

function update(state) {
  const [now, channel] = [performance.now(), state.status.channels[state.channel]];
  const key = JSON.stringify([state.status.node, state.status.run, channel.name]);
  if (watch?.key !== key) {
    watch = { key, dots: [], last: 0, history: new History() };
    histogram.reset();
  }
  const counts = CLASSES.map((name) => state.counters.reduce((sum, row) => sum + row[name], 0));
  if (watch.counts) histogram.add(now / 1000, (now - watch.time) / 1000, counts.map((count, n) => count - watch.counts[n]));
  const quiet = channel.marking ? "Marking is on, but no packet has come." : `Marking is off. Switch it on with\n“afspctl mark ${channel.name} on”.`;
  say("histogram-empty", histogram.draw(now / 1000) ? "" : quiet);

  const fresh = state.dots.map((dot) => ({ ...dot, time: now }));
  const dots = [...watch.dots.filter((dot) => now < dot.time + FADE), ...fresh].slice(-MOST_DOTS);
  Object.assign(watch, { state, counts, dots, time: now, last: fresh.at(-1)?.number ?? watch.last });
  watch.history.add(now, state);
  show();
}

let heard = null;

async function poll() {
  const name = chosen().channel;
  const state = await ask("state", { name, after: watch && watch.asked === name ? watch.last : 0 }).catch((error) => {
    const since = heard ? ` since ${heard.toLocaleTimeString()}` : "";
    say("link", error.isRefusal ? `afspd refuses: ${error.message}` : `Disconnected${since}. Trying again…`);
  });
  document.body.classList.toggle("lost", !state);
  if (!state || name !== chosen().channel) return;
  heard = new Date();
  update(state);
  watch.asked = chosen().channel;
  say("link", "● Live");
}

// When these fail, `poll` says why.
async function fetchTraffic() {
  const own = scene;
  const answer = own && (await ask("traffic", own.subject).catch(() => undefined));
  if (own && own === scene && answer !== undefined) showTraffic(answer, own.subject);
}

async function fetchNetwork() {
  const own = watch;
  if (own) own.network = await ask("network", scene.subject).catch(() => own.network);
}

async function fetchFindings() {
  const report = await ask("findings", {}, 30000).catch((error) => {
    if (error.isRefusal) fill("findings", html("li", { class: "trouble" }, `It could not run: ${error.message}`));
  });
  faults = report?.faults ?? 0;
  if (report) showFindings(report);
}

const search = () => why.search(chosen().find ?? "");

let steering = null;
plot.onSteer = (place) => {
  // Browsers limit how often the address may change.
  clearTimeout(steering);
  const [own, at] = [scene, place?.map((it, n) => +it.toPrecision(n < 2 ? 12 : 4)).join("_")];
  steering = setTimeout(() => own === scene && amend({ at }), 200);
};
listen(plot, why.point);
byId("fit").onclick = () => plot.fit();
byId("zoom-in").onclick = () => plot.zoom(1 / ZOOM_STEP);
byId("zoom-out").onclick = () => plot.zoom(ZOOM_STEP);

byId("channel").onchange = ({ target }) => go({ channel: target.value, across: "", up: "", at: "", find: "" });
byId("port").onchange = ({ target }) => go({ interface: target.value, at: "" });
byId("way").onchange = ({ target }) => go({ way: target.value, at: "" });
for (const [id, otherId, k] of [["across", "up", 1], ["up", "across", 0]]) {
  // Longitude and latitude come as a pair.
  byId(id).onchange = ({ target: { value } }) => {
    const position = watch.state.position.map((n) => watch.state.dimensions[n]);
    let other = byId(otherId).value;
    if (value === MAP) other = MAP;
    else if (other === MAP) other = position[value === position[k] ? 1 - k : k];
    go({ [id]: value, [otherId]: other, at: "" });
  };
}
for (const layer of LAYERS) {
  byId(`show-${layer}`).onchange = () => go({ hide: LAYERS.filter((it) => !byId(`show-${it}`).checked).join("_") });
}
byId("find").value = chosen().find ?? "";
byId("find").oninput = ({ target }) => (amend({ find: target.value.trim() }), search());
addEventListener("click", ({ target }) => {
  const { find, show } = target.dataset ?? {};
  if (find) go({ find });
  if (show) byId(show).scrollIntoView({ block: "center" });
  if (target.closest?.("a[href^='#']")) byId("regions").scrollIntoView({ block: "nearest" });
});
addEventListener("hashchange", () => {
  byId("find").value = chosen().find ?? "";
  // Another channel is shown once its state has come.
  if (!watch || watch.asked !== chosen().channel) return;
  show();
  restorePlace();
  search();
});

repeat(250, poll);
repeat(1000, () => Promise.all([fetchTraffic(), fetchNetwork(), search()]));
repeat(10000, fetchFindings);
