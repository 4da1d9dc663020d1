// The network: its drawing, this router's interfaces, and who is on them.

import { link } from "./address.js";
import { age, bitRate, byId, bytes, cell, fill, html, number, plural, row, say } from "./dom.js";
import { showGraph } from "./graph.js";
import { losses } from "./history.js";

const sum = (items, measure) => items.reduce((total, item) => total + measure(item), 0);
const leadTo = (name) => link({ interface: name, at: "" });
const milliseconds = (sign, time) => (time === null || time === undefined ? "" : `${sign}${time.toFixed(time < 10 ? 1 : 0)} ms`);

function place({ name, state }, channel) {
  return [
    [state !== "up", state, "trouble"],
    [channel.blocked.includes(name), "blocked", "quiet"],
    [!channel.forwarding.includes(name), "joining", "quiet"],
    [channel.unfiltered.includes(name), "unfiltered", ""],
    [true, "active", ""],
  ].find(([holds]) => holds).slice(1);
}

const percent = ({ saved, offered }) => `${Math.floor((100 * saved) / offered + 1e-6)}%`;
const labelled = (label, content, kind = "") => html("td", { class: `number ${kind}`, "data-label": label }, content);

function cells(it, verb) {
  const saving = it.offered >= 1 && [`${percent(it)} · ${bytes(it.saved)} `, html("progress", { value: it.saved / it.offered })];
  const path = it.pathLoss ? ` · ${(100 * it.pathLoss).toFixed(1)}% of the path` : "";
  return [
    labelled("Sent", bitRate(it.sent)),
    labelled("Received", bitRate(it.received)),
    labelled(verb, saving || "no traffic", saving ? "" : "quiet"),
    labelled("Lost", number(it.lost) + path, it.lost ? "trouble" : ""),
    labelled("Round trip", it.roundTrip),
  ];
}

/** What another router has answered, in the form of this router's own figures. */
const surveyed = (it) => ({
  sent: (1000 * it.sent_bytes) / (it.milliseconds || 1),
  received: (1000 * it.received_bytes) / (it.milliseconds || 1),
  offered: it.offered_bytes,
  saved: Math.min(it.offered_bytes, it.saved_bytes),
  lost: it.lost_packets,
  pathLoss: it.path_loss_ppm / 1e6,
  roundTrip: milliseconds(it.is_link ? "" : "≤ ", it.round_trip_us / 1000 || null),
});

/** The most rows for the other routers. */
const ENDS = 200;

/** Each other router's end of each link. */
function showOthers({ routers, links }, verb) {
  const all = links.flatMap(({ ends, figures }) => ends.map((end, n) => ({ end, ends, answer: figures[n] })));
  const others = all.filter(({ end }) => end).sort((a, b) => a.end - b.end);
  const rows = others.slice(0, ENDS).map(({ end, ends, answer }) => row(
    cell([routers[end], answer && html("small", {}, ` on ${answer.interface}`)], "name"),
    cell(`to ${ends.length > 2 ? "a LAN" : routers[ends.find((it) => it !== end) ?? end]}`, "name"),
    ...(answer ? [...cells(surveyed(answer), verb), labelled("Over", `${Math.round(answer.milliseconds / 1000)} s`)] : [cell("no figures", "quiet", 6)]),
  ));
  byId("others").hidden = !rows.length;
  fill("other-ends", rows);
  say("others-about", [
    others.length > ENDS && `These are ${ENDS} of ${number(others.length)}.`,
    others.some((it) => !it.answer) && "Figures take a few seconds to come. None come from a router that lacks the channel, nor from or through an older release or a restricted key.",
  ].filter(Boolean).join(" "));
}

/** `network` may be absent at first. `chosen` is the interface in the plot. */
export function showNetwork({ state, history, network }, chosen) {
  const { status, counters, savings } = state;
  const channel = status.channels[state.channel];
  const verb = channel.marking ? "Would save" : "Saved";
  const figures = new Map(counters.map(({ interface: name }) => {
    const { offered = 0, saved = 0, marked = 0 } = savings.interfaces[name] ?? {};
    const site = status.links.find((it) => it.name === name);
    return [name, {
      sent: history.rate(name, "sent_bytes") * history.delivered(name),
      received: history.rate(name, "received_bytes"),
      offered,
      saved: Math.min(offered, Math.max(0, saved + (channel.marking ? marked : 0))),
      lost: sum(losses(history, name), (loss) => loss.count),
      pathLoss: site && history.linkChange(name, "packets_lost") / (history.linkChange(name, "packets") || 1),
      // AFSP's includes the time that the neighbour takes to answer.
      roundTrip: site ? milliseconds("", site.rtt_ms) : milliseconds("≤ ", network?.links.find((it) => it.interface === name)?.round_trip_ms),
    }];
  }));
  const rows = status.interfaces.filter(({ name }) => figures.has(name)).map((it) => html(
    "tr", { class: it.name === chosen ? "chosen" : "" },
    cell(html("a", { href: leadTo(it.name) }, it.name), "name"),
    cell(...place(it, channel)),
    cells(figures.get(it.name), verb),
  ));
  const all = [...figures.values()];
  const total = Object.fromEntries(["sent", "received", "offered", "saved", "lost"].map((key) => [key, sum(all, (it) => it[key])]));
  fill("interfaces", rows, html("tr", { class: "total" }, cell("This router", "", 2), cells(total, verb)));
  ["saved-verb", "others-verb"].forEach((id) => say(id, verb));
  say("periods", `Of the channel ${channel.name}. Rates and lost packets are over ${history.period}; savings are over the ${age(savings.seconds)} since the config was loaded.`);
  say("tree", `root ${channel.root}, ${plural(status.routers, "router")}, ${channel.settled ? "settled" : "settling"}`);

  if (!network) return;
  showOthers(network, verb);
  showGraph(network, (name, answer) => {
    const it = answer ? surveyed(answer) : figures.get(name);
    const saving = it?.offered >= 1 ? ` · ${percent(it)}` : "";
    const lines = [(answer?.interface ?? name) + saving, it ? bitRate(it.sent) + (it.lost ? " · losing" : "") : ""];
    return answer ? { lines } : { lines, href: leadTo(name), kind: channel.blocked.includes(name) ? "blocked" : "" };
  });
  say("graph-about", network.links.length
    ? `Each link has the share that the router on its left ${channel.marking ? "would save" : "saves"}, and the rate that it sends. Blue ones are this router's.`
    : "This router has met no other.");
}

export function showNeighbours({ state: { neighbours, neighbour_count: count }, network }) {
  const { joins = [], join_count: joinCount = 0, followed = [] } = network ?? {};
  const [listed, all] = [neighbours.length + joins.length, count + joinCount];
  say("neighbour-count", all > listed ? `${listed} of ${number(all)}` : "");
  const entry = (name, who, role, asks, up, ...problems) => [
    row(cell(html("a", { href: leadTo(name) }, name), "name"), cell(who, "name"), cell(role), cell(asks, "number"), cell(up, "number")),
    ...problems.filter(Boolean).map((problem) => row(cell(problem, "trouble", 5))),
  ];
  const rows = [
    ...neighbours.flatMap((it) =>
      entry(it.interface, it.name ?? it.address.replace(/:\d+$/, ""), it.role, plural(it.boxes, "box", "boxes"), age(it.up_seconds), ...it.problems)),
    ...followed.flatMap(({ interface: name, applications, entities, overflow }) => {
      const who = applications.slice(0, 4).join(", ") + (applications.length > 4 ? ", …" : "");
      return entry(name, who || "nobody yet", "followed", plural(entities, "entity", "entities"), "", overflow && `It gets everything for now: ${overflow}`);
    }),
    ...joins.flatMap((it) => entry(it.interface, it.host, `${it.protocol} join`, !it.counts ? "nothing" : it.reason === "cell" ? "a cell" : it.reason === "catch-all" ? "the rest" : "all", "", !it.counts && `Its join is ${it.meaning}`)),
  ];
  fill("neighbours", rows.length ? rows : row(cell("No host or router has a session, or has joined.", "quiet", 5)));
}
