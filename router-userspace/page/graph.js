// A drawing of the routers and the links between them, from this router outward.

import { byId, fill, svg } from "./dom.js";

/** Pixels. */
const COLUMN = 194;
const ROW = 46;
const BOX = 76;

const short = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/** A LAN of three or more routers is a node of its own. Gives the nodes, and the edges by their two ends. */
function arrange({ routers, links }) {
  const nodes = routers.map((name, number) => ({ name, number, next: [], children: [] }));
  const edges = links.flatMap((link) => {
    if (link.ends.length === 2) return [{ ends: link.ends.map((end) => nodes[end]), link }];
    const lan = { next: [], children: [] };
    nodes.push(lan);
    return link.ends.map((end) => ({ ends: [nodes[end], lan], link: end ? { ...link, interface: null } : link }));
  });
  for (const { ends: [a, b] } of edges) a.next.push(b), b.next.push(a);

  nodes[0].depth = 0;
  const reached = [nodes[0]];
  for (const node of reached) {
    node.children = [...new Set(node.next)].filter((next) => next.depth === undefined);
    node.children.forEach((child) => (child.depth = node.depth + 1));
    reached.push(...node.children);
  }
  // Each leaf has a row, and each other node is level with its first child.
  let rows = 0;
  const place = (node) => {
    [node.x, node.y] = [BOX / 2 + 2 + node.depth * COLUMN, (rows + 0.6) * ROW];
    if (!node.children.length) rows++;
    node.children.forEach(place);
  };
  place(nodes[0]);
  // A link within a column bends to its right.
  const margin = edges.some(({ ends: [a, b] }) => a.depth === b.depth) ? BOX : BOX / 2;
  return { nodes: reached, edges, width: reached.at(-1).x + margin + 2, height: (rows + 0.2) * ROW };
}

/** `describe` takes one of this router's interfaces, or another's figures. It gives `lines` of text, and for the first an `href` and a `kind`. */
export function showGraph(network, describe) {
  const { nodes, edges, width, height } = arrange(network);
  const drawn = new Map();
  const edge = ({ ends, link }) => {
    const [a, b] = ends.toSorted((a, b) => a.depth - b.depth || a.y - b.y);
    // A second link between the same two hangs below the first.
    const key = [a.x, a.y, b.x, b.y].join();
    const sag = 12 * (drawn.get(key) ?? 0);
    drawn.set(key, sag / 12 + 1);
    const bend = a.x + BOX / 2 + 6;
    const d = a.depth === b.depth
      ? `M${a.x} ${a.y} C${a.x + BOX + sag} ${a.y} ${b.x + BOX + sag} ${b.y} ${b.x} ${b.y}`
      : a.children.includes(b)
        ? `M${a.x} ${a.y} H${bend} V${b.y + sag} H${b.x}`
        : `M${a.x + BOX / 2} ${a.y} L${b.x - BOX / 2} ${b.y + sag}`;
    const answer = link.figures[link.ends.indexOf(a.number)];
    if (!link.interface && !answer) return svg("path", { d });
    const { href, lines, kind } = describe(link.interface, answer);
    const text = (line, n) => svg("text", { x: (bend + b.x - BOX / 2) / 2, y: b.y + (n ? 15 : -6) }, short(line, 19));
    // Only the link by which a node is reached has room for text.
    const parts = [svg("title", {}, lines.join(", ")), svg("path", { d }), sag || !a.children.includes(b) ? [] : lines.map(text)];
    return href ? svg("a", { href, class: kind }, ...parts) : svg("g", { class: "far" }, ...parts);
  };
  const node = ({ name, x, y }, n) => name === undefined
    ? svg("circle", { cx: x, cy: y, r: 6 }, svg("title", {}, "A LAN"))
    : svg(
      "g", { class: n ? "" : "own" },
      svg("title", {}, name),
      svg("rect", { x: x - BOX / 2, y: y - 13, width: BOX, height: 26, rx: 6 }),
      svg("text", { x, y: y + 4 }, short(name, 11)),
    );
  Object.entries({ width, height }).forEach(([name, value]) => byId("graph").setAttribute(name, value));
  fill("graph", edges.map(edge), nodes.map(node));
}
