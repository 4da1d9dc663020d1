// The heading, the warnings and the smaller tables.

import { byId, bytes, cell, fill, html, number, plural, row, say } from "./dom.js";
import { CLASSES } from "./histogram.js";
import { losses } from "./history.js";

export function showHeading(status, channel) {
  document.title = `${status.name} · afspd`;
  say("name", status.name);
  const filters = channel.marking ? "filters mark, and drop nothing" : "filters drop";
  const memory = status.remembered.filter((it) => it.channel === channel.name).map((it) => `${number(it.entities)} remembered`);
  say("about", [channel.address, `space ${channel.space}`, `${status.mode} mode`, filters, ...memory].join(" · "));
}

/** The most losses that are put above the plot. */
const WARNINGS = 3;

export function showWarnings({ state, history }, notices, faults) {
  const lost = state.counters.flatMap((it) => losses(history, it.interface)).sort((a, b) => b.count - a.count);
  const texts = [
    ...notices,
    ...lost.slice(0, WARNINGS).map(({ count, text }) => `In ${history.period}, ${plural(count, "packet")} ${text}`),
    faults && html("button", { class: "plain", "data-show": "findings" }, `Doctor has found ${plural(faults, "fault")}.`),
  ];
  fill("warnings", texts.filter(Boolean).map((text) => html("li", {}, text)));
}

export function showFindings({ findings }) {
  // Many interfaces often have the same to say. The worst come first.
  const alike = new Map();
  for (const { subject, ...rest } of findings.filter((it) => it.level !== "ok").reverse()) {
    const key = JSON.stringify(rest);
    alike.set(key, { ...rest, subject: alike.has(key) ? `${subject}, ${alike.get(key).subject}` : subject });
  }
  const shown = [...alike.values()].map(({ level, subject, text, remedy }) => html(
    "li", {},
    html("b", { class: level === "fault" ? "trouble" : "note" }, level === "fault" ? "Fault " : "Note "),
    `${subject}: ${text}`,
    remedy && html("small", {}, `\nRemedy: ${remedy}`),
  ));
  const isWell = findings.every((it) => it.level !== "fault");
  fill("findings", isWell && html("li", { class: "good" }, "No fault was found."), shown);
}

export function showClasses({ state: { counters }, history }) {
  for (const name of CLASSES) {
    const rate = counters.reduce((sum, it) => sum + history.rate(it.interface, name), 0);
    say(name, `${rate > 0 && rate < 10 ? rate.toFixed(1) : number(rate)}/s`);
    say(`${name}-total`, `${number(counters.reduce((sum, it) => sum + it[name], 0))} in all`);
  }
  say("class-period", `each second, over ${history.period}`);
}

/** `answer` is a row of `afspctl top`. */
export function showTraffic(answer, { way, interface: name }) {
  const traffic = answer?.[way === "out" ? "sent" : "received"];
  const method = answer?.exact ? "exact" : "estimated from a sample";
  say("traffic-about", answer ? `${way === "out" ? "sent by" : "received on"} ${name} in the last ${Math.max(1, Math.round(answer.seconds))} s, ${method}` : "");
  if (!traffic?.bytes) return fill("traffic", row(cell(answer ? "No packet." : "Counting…", "quiet")));

  const line = (label, size) => row(
    cell(label, "name"),
    cell(bytes(size), "number"),
    cell([`${Math.round((100 * size) / traffic.bytes)}% `, html("progress", { value: size / traffic.bytes })], "number"),
  );
  const titles = { types: "Type", applications: "Application", entities: "Entity" };
  const lists = Object.entries(titles).filter(([key]) => traffic[key]).flatMap(([key, title]) => {
    const { by, rows, others } = traffic[key];
    const label = (name) => (name && key === "entities" ? html("button", { class: "plain", "data-find": name }, name) : name ?? "none");
    return [
      row(html("th", { colspan: 3, class: "name" }, `${title} (${by})`)),
      ...rows.map((it) => line(label(it.name), it.bytes)),
      others.records && line("others", others.bytes),
    ];
  });
  fill("traffic", lists, traffic.unread_bytes > traffic.bytes / 200 && line("not read, as fragments are not", traffic.unread_bytes));
}

const TROUBLES = {
  cut_off: "receivers cut off",
  senders_lost: "senders lost",
  throttled: "repairs throttled",
  degraded: "taken as best effort",
};

/** A host may state any total, and the column is narrow. */
const total = (count) => (count < 1e9 ? number(count) : count.toExponential(1));

export function showMembers({ members }, channel) {
  const rows = members.filter((it) => it.channel === channel.name).flatMap((it) => {
    const counts = [it.lost, it.requests, it.repairs, it.missed].map((count) => cell(total(count), "number"));
    const troubles = Object.entries(TROUBLES).filter(([name]) => it[name]).map(([name, text]) => `${text}: ${total(it[name])}`);
    return [row(cell(it.interface, "name"), counts), troubles.length && row(cell(troubles.join(" · "), "trouble", 5))];
  });
  byId("delivery").hidden = !rows.length;
  fill("members", rows);
}
