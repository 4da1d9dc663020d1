// The view, kept in the address by names, which a reload of the config does not change.

export const chosen = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

/** The present address with some changes. An empty value takes its name out. */
export function link(changes) {
  const pairs = Object.entries({ ...chosen(), ...changes }).filter(([, value]) => value);
  return `#${new URLSearchParams(pairs)}`;
}

/** A choice, which Back undoes. */
export function go(changes) {
  location.hash = link(changes);
}

/** A detail, which makes no step for Back. */
export function amend(changes) {
  if (link(changes) !== location.hash) history.replaceState(null, "", link(changes));
}
