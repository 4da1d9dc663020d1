// The heading and the tables. Whatever the daemon says goes in as text, never as markup.

export const byId = (id) => document.getElementById(id);
export const number = (value) => Math.round(value).toLocaleString("en");

export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** Gives a list these values and labels. It is left alone if it has them, since it may be open. */
export function offer(id, choices) {
  const [list, key] = [byId(id), JSON.stringify(choices)];
  if (list.dataset.choices === key) return;
  const chosen = list.value;
  list.dataset.choices = key;
  list.replaceChildren(...choices.map(([value, label]) => new Option(label, value, false, `${value}` === chosen)));
}

function cell(content, className = "", colSpan = 1) {
  const element = Object.assign(document.createElement("td"), { className, colSpan });
  element.append(content);
  return element;
}

function fill(id, rows) {
  const body = document.createElement("tbody");
  rows.forEach((cells) => body.insertRow().append(...cells));
  // An unchanged table keeps what is selected in it.
  const old = byId(id);
  body.id = id;
  if (!body.isEqualNode(old)) old.replaceWith(body);
}

function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  return `${(count / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function age(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

export function showHeading(status, channel) {
  document.title = `${status.name} · afspd`;
  say("name", status.name);
  const filters = channel.marking ? "filters mark, and drop nothing" : "filters drop";
  const memory = status.remembered.filter((it) => it.channel === channel.name).map((it) => `${number(it.entities)} remembered`);
  say("about", [channel.address, `space ${channel.space}`, `${status.mode} mode`, filters, ...memory].join(" · "));
  const routers = `${status.routers} router${status.routers === 1 ? "" : "s"}`;
  say("tree", `root ${channel.root}, ${routers}, ${channel.settled ? "settled" : "settling"}`);
}

/** `rates` has the packets a second that each interface sends. */
export function showInterfaces({ status, counters }, channel, rates) {
  const onTree = counters.filter((row) => channel.forwarding.includes(row.interface));
  fill("interfaces", status.interfaces.map(({ name, state }, port) => {
    const own = counters[port];
    const offered = status.mode === "router"
      ? onTree.reduce((sum, row) => sum + (row === own ? 0 : row.received_bytes), 0)
      : own.sent_bytes + own.drop_filtered_bytes;
    const saved = Math.max(0, offered - own.sent_bytes + own.marked_bytes);
    const place = [
      [state !== "up", state, "trouble"],
      [channel.blocked.includes(name), "blocked", "quiet"],
      [!onTree.includes(own), "joining", "quiet"],
      [channel.unfiltered.includes(name), "unfiltered", ""],
      [true, "active", ""],
    ].find(([holds]) => holds);
    const start = [cell(name, "name"), cell(place[1], place[2]), cell(number(rates[port] ?? 0), "number")];
    if (!offered || !onTree.includes(own)) return [...start, cell("no traffic", "quiet", 2)];
    const bar = Object.assign(document.createElement("progress"), { value: saved / offered });
    return [...start, cell(bar), cell(`${Math.floor((100 * saved) / offered)}% · ${bytes(saved)}`, "number")];
  }));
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
  const rows = members.filter((row) => row.channel === channel.name).flatMap((row) => {
    const counts = [row.lost, row.requests, row.repairs, row.missed].map((count) => cell(total(count), "number"));
    const troubles = Object.entries(TROUBLES).filter(([name]) => row[name]).map(([name, text]) => `${text}: ${total(row[name])}`);
    return [[cell(row.interface, "name"), ...counts], ...(troubles.length ? [[cell(troubles.join(" · "), "trouble", 5)]] : [])];
  });
  byId("delivery").hidden = !rows.length;
  fill("members", rows);
}

export function showNeighbours({ neighbours, neighbour_count: count }) {
  say("neighbour-count", count > neighbours.length ? `${neighbours.length} of ${number(count)}` : "");
  const rows = neighbours.flatMap((neighbour) => [
    [
      cell(neighbour.interface),
      cell(neighbour.name ?? neighbour.address.replace(/:\d+$/, ""), "name"),
      cell(neighbour.role),
      cell(number(neighbour.boxes), "number"),
      cell(age(neighbour.up_seconds), "number"),
    ],
    ...neighbour.problems.map((problem) => [cell(problem, "trouble", 5)]),
  ]);
  fill("neighbours", rows.length ? rows : [[cell("No host or router has a session.", "quiet", 5)]]);
}
