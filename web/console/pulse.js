// Asks for the status each second, whichever page is open, and keeps the last minute of it.

import { get } from "./api.js";

export const SECONDS = 60;
const SILENT_POLLS = 6;

/** It fires `beat`. `samples` have a rate, a lag and a freshness, each null where unknown. */
export const pulse = Object.assign(new EventTarget(), { status: null, error: null, samples: [] });

let unchanged = 0;

function sample(last, status) {
  const isNews = last?.ts && status.ts > last.ts;
  const rate = isNews ? Math.max(0, status.events - last.events) / (status.ts - last.ts) : null;
  return { rate, lag: status.lag, freshness: rate ? 1000 * status.freshness : null };
}

function state() {
  if (pulse.error) return ["down", "No status"];
  if (!pulse.status.ts) return ["waiting", "No worker yet"];
  return unchanged < SILENT_POLLS ? ["adsorption", "Live"] : ["waiting", "No worker is writing"];
}

export async function beat() {
  try {
    const status = await get("status");
    unchanged = status.ts === pulse.status?.ts ? unchanged + 1 : 0;
    pulse.samples = [...pulse.samples.slice(-SECONDS), sample(pulse.status, status)];
    [pulse.status, pulse.error] = [status, null];
  } catch (error) {
    pulse.error = error;
  }
  const [tone, text] = state();
  const shown = document.querySelector("#pulse");
  if (shown.textContent !== text) Object.assign(shown, { className: tone, textContent: text });
  pulse.dispatchEvent(new Event("beat"));
  setTimeout(beat, 1000);
}
