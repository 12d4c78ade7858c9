// An editor's changes, which count as done only once the worker has published them.

import { get, send, until } from "./api.js";
import { button, confirmed, note, toast } from "./dom.js";
import { pulse } from "./pulse.js";

const PATIENCE_MS = 10 * 60_000;

export const canEdit = () => Boolean(pulse.health?.takes_events);
export const readOnlyNote = (what) =>
  !canEdit() && note(`This server only reads. Start it with --kafka to ${what}.`);

/** Send an event, wait until `isApplied` holds, and say `done`. Return whether all that went well. */
export async function edit(event, isApplied, done) {
  try {
    toast("Sending…", "wary");
    await send(event);
    toast("Kafka has the change. Waiting for the worker…", "wary");
    const wasApplied = await until(isApplied, PATIENCE_MS);
    if (wasApplied) toast(done);
    else toast("Kafka has the change, but it does not show yet. Check that a worker runs.", "bad");
    return wasApplied;
  } catch (error) {
    toast(`The change is not confirmed. ${error.message}`, "bad");
    return false;
  }
}

const isBlocked = async (item) => (await get("blocked")).some((each) => each.item === item);

export function blockButton(item, title, onDone) {
  const block = async () => {
    const consequence = "No viewer is shown it, in any list or scenario, until it is unblocked.";
    if (!(await confirmed(`Block “${title}”?`, consequence, "Block"))) return;
    if (await edit({ type: "block_item", item }, () => isBlocked(item), `“${title}” is blocked.`))
      onDone();
  };
  return canEdit() && button("Block", block, { label: `Block ${title}` });
}

export function unblockButton(item, title, onDone) {
  const unblock = async () => {
    const isLifted = async () => !(await isBlocked(item));
    if (await edit({ type: "unblock_item", item }, isLifted, `“${title}” is unblocked.`)) onDone();
  };
  return canEdit() && button("Unblock", unblock, { label: `Unblock ${title}` });
}
