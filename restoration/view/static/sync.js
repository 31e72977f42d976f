// Keeps the store in step with the server: it polls for the state, and sends the user's changes in order.

import { showError } from "./dom.js";
import { post, request } from "./server.js";
import { changed, currentRow, details, draft, local, shoot } from "./store.js";
import { isBusy } from "./verdicts.js";
import { visibleBox } from "./viewport.js";

const BUSY_POLL_MS = 400, IDLE_POLL_MS = 2000;

let pollTimer, latestPoll = 0, unanswered = 0, queue = Promise.resolve();
const unsent = new Set();

/** Fetch the state now. An answer is dropped if the user has changed something since it was asked for. */
export async function refresh() {
  clearTimeout(pollTimer);
  if (unanswered) return;
  const number = ++latestPoll;
  const state = await request("/state", { photo: local.photo, box: local.view.isFitted ? "" : visibleBox() })
    .then((response) => response.json())
    .catch((error) => showError(error.message));
  if (number !== latestPoll) return;
  const isWorking = state?.export?.is_running || state?.photos.some(isBusy);
  pollTimer = setTimeout(refresh, isWorking ? BUSY_POLL_MS : IDLE_POLL_MS);
  if (!state) return;
  Object.assign(shoot, state);
  local.photo = state.current?.id ?? "";
  local.selection = local.selection.filter((id) => state.photos.some((row) => row.id === id));
  changed();
}

/** Send a change after all earlier ones. Return the server's answer, or undefined once its error has been shown. */
export function send(path, query, values) {
  const change = () => unsent.delete(change) && post(path, query, values);
  unsent.add(change);
  unanswered++;
  latestPoll++;
  queue = queue.then(change).catch((error) => showError(error.message)).finally(() => {
    unanswered--;
    refresh();
  });
  return queue;
}

/** Change some choices for the photo in view. The page shows them at once, ahead of the server's answer. */
export function choose(changes) {
  if (!currentRow()) return;
  if (changes.decision) currentRow().decision = changes.decision;
  if (details()) Object.assign(details().choices, changes);
  draft.choices = {};
  send("/choose", { photo: local.photo }, changes);
  changed();
}

/** Bring the photo of that id into view. */
export function show(id) {
  local.photo = id;
  draft.choices = {};
  changed();
  refresh();
}

addEventListener("pagehide", () => unsent.forEach((change) => change()));
