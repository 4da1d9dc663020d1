// The ticks of an axis. A scale has `limits`, the `step` between its values, and may have a `unit`,
// `names` and `sides`, the letters for below and above zero.

import { round } from "./canvas.js";

const PREFIXES = { m: ["", "k"], Hz: ["", "k", "M", "G"] };

function label({ unit, sides }, at, gap) {
  const prefixes = Object.hasOwn(PREFIXES, unit) ? PREFIXES[unit] : [""];
  const power = Math.min(prefixes.length - 1, Math.max(0, Math.floor(Math.log10(10 * gap) / 3)));
  const digits = Math.min(20, Math.max(0, -Math.floor(Math.log10(gap / 1000 ** power) + 1e-9)));
  const text = (value) => (value / 1000 ** power + 0).toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  if (sides) {
    const angle = at > 180 ? at - 360 : at;
    return `${text(Math.abs(angle))}°${angle % 180 ? sides[+(angle > 0)] : ""}`;
  }
  return unit === "deg" ? `${text(at)}°` : `${text(at)}${unit ? ` ${prefixes[power]}${unit}` : ""}`;
}

/** Each tick from `from` to `to` with its label, at least `least` apart. */
export function ticks(scale, from, to, least) {
  const [low, high] = [Math.max(from, scale.limits[0]), Math.min(to, scale.limits[1])];
  const gap = (scale.sides && least > 10 && [15, 30, 45, 90, 180].find((it) => it >= least)) || Math.max(round(least), scale.step);
  const first = Math.ceil(low / gap);
  return Array.from({ length: Math.min(50, Math.floor(high / gap) - first + 1) }, (_, n) => {
    const at = (first + n) * gap + 0;
    return [at, scale.names?.find(([value]) => value === at)?.[1] ?? label(scale, at, gap)];
  });
}
