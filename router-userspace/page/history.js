// The counters of the last seconds, from which rates are worked out.

/** Milliseconds. */
const WINDOW = 10000;

export class History {
  #readings = [];

  add(time, { counters, status }) {
    const interfaces = new Map(counters.map((row) => [row.interface, row]));
    const links = new Map(status.links.map((link) => [link.name, link.counters]));
    this.#readings.push({ time, interfaces, links });
    // After the page has been out of sight, the window is longer for a while, and says so.
    while (this.#readings[1]?.time <= time - WINDOW) this.#readings.shift();
  }

  get seconds() {
    return (this.#readings.at(-1).time - this.#readings[0].time) / 1000;
  }

  /** As in "in the last 10 s". */
  get period() {
    return `the last ${Math.max(1, Math.round(this.seconds))} s`;
  }

  #change(kind, name, counter) {
    const [first, last] = [this.#readings.find((it) => it[kind].has(name)), this.#readings.at(-1)];
    return Math.max(0, last[kind].get(name)?.[counter] - first?.[kind].get(name)[counter]) || 0;
  }

  /** How much a counter of an interface has risen. */
  change = (name, counter) => this.#change("interfaces", name, counter);
  /** The same for a link to another site. */
  linkChange = (name, counter) => this.#change("links", name, counter);
  rate = (name, counter) => this.change(name, counter) / (this.seconds || 1);
  /** The share of what was counted as sent that the interface's queue did not drop. */
  delivered = (name) => Math.max(0, 1 - this.change(name, "drop_queue") / (this.change(name, "queued") || 1));
}

/** The ways to lose a packet that someone may want, each worded to follow "3 packets". `survey.rs` adds up the same. */
const ARRIVING = {
  drop_ttl: (name) => `arrived on ${name} with a TTL of 1, and could not be forwarded. Raise the sender's multicast TTL.`,
  drop_malformed: (name) => `arrived on ${name} with a wrong checksum or length.`,
  drop_backlog: (name) => `could not pass between this machine and ${name}: the kernel's input queue was full.`,
};
const LEAVING = {
  drop_mtu: (name) => `passed the filter, but could not be cut to fit the MTU of ${name}.`,
  drop_send_failed: (name) => `passed the filter, but could not leave by ${name}: its queue was full, or it was down.`,
  drop_queue: (name) => `or so passed the filter, but the queue of ${name} dropped them. See “tc -s qdisc”.`,
  drop_xdp_transmit: (name) => `passed the filter, but the transmit ring of ${name} was full.`,
};
const ON_LINK = {
  drop_congested: (name) => `could not cross the link ${name}, which was full.`,
  drop_reliable_full: (name) => `could not cross the link ${name}, whose reliable queue was full.`,
  drop_path: (name) => `got lost on the path of the link ${name}.`,
  drop_deadline: (name) => `came too late over the link ${name} to be delivered.`,
};

/** What an interface has lost in the window: each kind has a `count`, a `text` and `isLeaving`. */
export function losses(history, name) {
  const list = (kinds, change, isLeaving) =>
    Object.entries(kinds).map(([counter, text]) => ({ count: change(name, counter), text: text(name), isLeaving }));
  const all = [list(ARRIVING, history.change, false), list(LEAVING, history.change, true), list(ON_LINK, history.linkChange, false)];
  return all.flat().filter((loss) => loss.count);
}
