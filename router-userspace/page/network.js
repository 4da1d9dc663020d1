// The network: its drawing, this router's interfaces, and who is on them.

import { link } from "./address.js";
import { age, bitRate, bytes, cell, fill, html, number, plural, row, say } from "./dom.js";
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

/** `network` may be absent at first. `chosen` is the interface in the plot. */
export function showNetwork({ state, history, network }, chosen) {
  const { status, counters, savings } = state;
  const channel = status.channels[state.channel];
  const verb = channel.marking ? "Would save" : "Saved";
  const figures = new Map(counters.map(({ interface: name }) => {
    const { offered = 0, saved = 0, marked = 0 } = savings.interfaces[name] ?? {};
    const site = status.links.find((it) => it.name === name);
    return [name, {
      sent: history.rate(name, "sent_bytes"),
      received: history.rate(name, "received_bytes"),
      offered,
      saved: Math.min(offered, Math.max(0, saved + (channel.marking ? marked : 0))),
      lost: sum(losses(history, name), (loss) => loss.count),
      pathLoss: site && history.linkChange(name, "packets_lost") / (history.linkChange(name, "packets") || 1),
      // AFSP's includes the time that the neighbour takes to answer.
      roundTrip: site ? milliseconds("", site.rtt_ms) : milliseconds("≤ ", network?.links.find((it) => it.interface === name)?.round_trip_ms),
    }];
  }));
  const percent = ({ saved, offered }) => `${Math.floor((100 * saved) / offered + 1e-6)}%`;
  const cells = (it) => {
    const labelled = (label, content, kind = "") => html("td", { class: `number ${kind}`, "data-label": label }, content);
    const saving = it.offered >= 1 && [`${percent(it)} · ${bytes(it.saved)} `, html("progress", { value: it.saved / it.offered })];
    const path = it.pathLoss ? ` · ${(100 * it.pathLoss).toFixed(1)}% of the path` : "";
    return [
      labelled("Sent", bitRate(it.sent)),
      labelled("Received", bitRate(it.received)),
      labelled(verb, saving || "no traffic", saving ? "" : "quiet"),
      labelled("Lost", number(it.lost) + path, it.lost ? "trouble" : ""),
      labelled("Round trip", it.roundTrip),
    ];
  };
  const rows = status.interfaces.filter(({ name }) => figures.has(name)).map((it) => html(
    "tr", { class: it.name === chosen ? "chosen" : "" },
    cell(html("a", { href: leadTo(it.name) }, it.name), "name"),
    cell(...place(it, channel)),
    cells(figures.get(it.name)),
  ));
  const all = [...figures.values()];
  const total = Object.fromEntries(["sent", "received", "offered", "saved", "lost"].map((key) => [key, sum(all, (it) => it[key])]));
  fill("interfaces", rows, html("tr", { class: "total" }, cell("This router", "", 2), cells(total)));
  say("saved-verb", verb);
  say("periods", `Of the channel ${channel.name}. Rates and lost packets are over ${history.period}; savings are over the ${age(savings.seconds)} since the config was loaded.`);
  say("tree", `root ${channel.root}, ${plural(status.routers, "router")}, ${channel.settled ? "settled" : "settling"}`);

  if (!network) return;
  showGraph(network, (name) => {
    const it = figures.get(name);
    const saving = it?.offered >= 1 ? ` · ${percent(it)}` : "";
    return { href: leadTo(name), kind: channel.blocked.includes(name) ? "blocked" : "", lines: [name + saving, it ? bitRate(it.sent) : ""] };
  });
  const hasFar = network.links.some((it) => !it.interface);
  say("graph-about", network.links.length
    ? `Blue links are this router's, with the share that it ${channel.marking ? "would save" : "saves"} and the rate that it sends.${hasFar ? " A grey link's figures are on the pages of its own routers." : ""}`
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
