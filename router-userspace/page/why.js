// Saying why: of the packet or box that is pointed at, and of an entity that is searched for.

import { ask } from "./daemon.js";
import { byId, fill, html, number, plural, say } from "./dom.js";
import { plot } from "./scene.js";

/** Milliseconds that the pointer rests before the daemon is asked. */
const REST = 80;

let scene = null;
/** Rises with each question, so that a late answer is dropped. */
let serial = 0;
let timer = null;
/** While this is set, only a click changes the subject. */
let isPinned = false;
/** The last text that was searched for, and the packet that it found. */
let found = {};

const line = (kind, ...parts) => html("p", { class: kind }, ...parts);

function pin(is) {
  isPinned = is;
  say("pinned", is ? "held; click it again or press Esc to let go" : "");
}

export function reset(newScene = scene) {
  [scene, found] = [newScene, {}];
  serial++;
  pin(false);
  plot.setMark({});
  fill("why", line("quiet", "Point at a packet to see its values and the test that decided, or at a box to see its filter and who asked. Click to hold it."));
}

async function show(view, query, mark, describe) {
  const own = ++serial;
  plot.setMark(mark);
  const failure = (error) => [line("quiet", error.isRefusal ? `Sorry, ${error.message}.` : "afspd does not answer.")];
  const parts = await ask(view, { ...scene.subject, ...query }, 6000).then(describe, failure);
  if (own === serial) fill("why", parts);
}

function describePacket({ entity, from, age_seconds: age, values, remarks, verdicts }) {
  const { way, interface: name } = scene.subject;
  const relevant = verdicts.filter((it) => (way === "out" && name !== from ? it.interface === name : it.interface !== from));
  const verdict = ({ interface: port, passed, sent, why }) => [
    line("", html("b", { class: sent ? "good" : "" }, `${port}: ${sent ? "sent" : "not sent"}`), ` · ${why}`),
    // `explain` knows the filters of now, and not the packet's headers.
    passed === false && sent && line("trouble", "But the kernel did not pass this one. Its TTL may have been 1, or the filter has changed since."),
    passed === true && !sent && line("note", "The kernel passed this one: the filter has changed since, or the router before it had decided."),
  ];
  return [
    html("h3", {}, entity ? `Entity ${entity}` : "A record of no entity", html("small", {}, `${from ? ` from ${from},` : ""} ${age} s ago`)),
    line("values", values.join(", ")),
    ...relevant.sort((a, b) => b.sent - a.sent).flatMap(verdict),
    ...remarks.map((remark) => line("values", remark)),
  ];
}

const LAYERS = {
  request: ["A request", "Nobody has just this box now. It may stand for a larger change that is being merged."],
  simplified: ["A simplified box", "It covers several requests, to fit max-boxes."],
  response: ["A response", "The sending side says that it sends this."],
};

const describeBox = (layer) => ({ filter, askers, unlisted }) => [
  html("h3", {}, LAYERS[layer][0]),
  line("", filter),
  ...askers.map(([who, port]) => line("", "Asked for by ", html("b", {}, who), ` on ${port}`)),
  unlisted && line("", `and ${number(unlisted)} more`),
  !askers.length && line("quiet", LAYERS[layer][1]),
];

let pointed = null;

export function point(column, row, reach, isClick) {
  if (!scene || (isPinned && !isClick)) return;
  clearTimeout(timer);
  const explain = () => {
    const { dot, layer, shape } = plot.pick(column, row, reach);
    const key = dot ? `dot ${dot.number}` : shape && `${layer} ${shape.id}`;
    if (isClick) pin(Boolean(key) && !(isPinned && key === pointed));
    pointed = key;
    if (dot) show("packet", { dot: dot.number }, { point: dot.point }, describePacket);
    else if (shape) show("box", { id: shape.id }, { shape }, describeBox(layer));
  };
  if (isClick) explain();
  else timer = setTimeout(explain, REST);
}

/** Call it again and again: it follows the entity. */
export async function search(text) {
  if (text !== (found.text ?? "")) reset();
  found.text = text;
  if (!text || !scene) return fill("found");
  const own = found;
  const answer = await ask("find", { ...scene.subject, text }).catch(() => null);
  if (!answer || own !== found) return;
  const { known, count, entities } = answer;
  const choice = ([name]) => html("button", { class: "plain", "data-find": name.split(" ")[0] }, name);
  if (!count) return fill("found", `“${text}” is not among the ${plural(known, "entity", "entities")} seen since this page was opened. Give the last parts of an id, as in 1:5, or some of a marking.`);
  fill("found", count > 1 && [`${number(count)} match: `, ...entities.map(choice), count > entities.length && "…"]);

  const [[, { number: dot, values }]] = entities;
  const place = scene.projection.point(values);
  if (place && own.dot === undefined) plot.reveal(place);
  // What the user has since pointed at stays.
  const isShown = own.dot === undefined || own.serial === serial;
  own.dot = dot;
  if (!isShown) return;
  isPinned = true;
  const shown = show("packet", { dot }, { point: place }, describePacket);
  own.serial = serial;
  await shown;
}

addEventListener("keydown", ({ key }) => key === "Escape" && pin(false));
byId("unplaced").onclick = ({ target }) => {
  if (!target.dataset.box) return;
  pin(true);
  show("box", { id: target.dataset.box }, {}, describeBox("request"));
};
