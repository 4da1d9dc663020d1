// Asking the daemon.

/** Milliseconds. */
const PATIENCE = 3000;

export const pause = (time) => new Promise((resume) => setTimeout(resume, time));

export async function ask(view, query = {}, patience = PATIENCE) {
  const pairs = Object.entries(query).filter(([, value]) => value !== undefined);
  const response = await fetch(`view/${view}?${new URLSearchParams(pairs)}`, { signal: AbortSignal.timeout(patience) });
  if (!response.ok) throw Object.assign(new Error(await response.text()), { isRefusal: true });
  return response.json();
}

/** Calls `work` for ever, with a pause between, while the page is in sight: the kernel samples only while someone asks. */
export async function repeat(gap, work) {
  for (; ; await pause(gap)) {
    if (!document.hidden) await work().catch(reportError);
  }
}
