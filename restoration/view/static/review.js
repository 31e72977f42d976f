// Reviewing a shoot: stepping through it, keeping or rejecting, selecting, and merging the selection.

import { $, clearErrors, setText } from "./dom.js";
import { changed, currentIndex, currentRow, local, onChange, shoot } from "./store.js";
import { choose, send, show } from "./sync.js";
import { isBusy } from "./verdicts.js";

/** Show the photo that many places on, or the first or last one. */
export function step(places) {
  const next = shoot.photos[Math.min(Math.max(currentIndex() + places, 0), shoot.photos.length - 1)];
  if (next) show(next.id);
}

/** Keep or reject the photo in view, and go on to the next. */
export function decideAndStep(decision) {
  choose({ decision });
  step(1);
}

export function toggleSelected(id) {
  local.selection = local.selection.includes(id) ? local.selection.filter((other) => other !== id) : [...local.selection, id];
  changed();
}

/** Toggle a photo as a file manager does on a click with Ctrl: a new selection includes the photo in view. */
export function extendSelection(id) {
  if (!local.selection.length && id !== local.photo) local.selection = [local.photo];
  toggleSelected(id);
}

/** Add the photo in view, the one at that index, and all between them to the selection, and show the latter. */
export function selectThrough(index) {
  if (!shoot.photos[index]) return;
  const range = shoot.photos.slice(Math.min(index, currentIndex()), Math.max(index, currentIndex()) + 1);
  local.selection = [...new Set([...local.selection, ...range.map(({ id }) => id)])];
  show(shoot.photos[index].id);
}

export function clearSelection() {
  local.selection = [];
  changed();
}

export async function mergeSelection() {
  clearErrors();
  const merged = await send("/merge", {}, { photos: local.selection });
  if (!merged) return;
  local.selection = [];
  show(merged.id);
}

function counts() {
  const count = (test) => shoot.photos.filter(test).length;
  const parts = [
    [shoot.photos.length, "photos"],
    [count((row) => isBusy(row) && row.decision !== "reject"), "to restore"],
    [count((row) => row.status === "failed"), "failed"],
    [count((row) => row.decision === "keep"), "kept"],
    [count((row) => row.decision === "reject"), "rejected"],
  ];
  const text = parts.filter(([number]) => number).map((part) => part.join(" ")).join(" · ");
  return shoot.is_short_of_space ? `${text} · paused, as the disk for temporary files is nearly full` : text;
}

for (const decision of ["keep", "reject"]) {
  $(decision).onclick = () => choose({ decision: currentRow().decision === decision ? "undecided" : decision });
}
$("merge").onclick = mergeSelection;

onChange(() => {
  $("shoot").hidden = $("decisions").hidden = shoot.photos.length < 2;
  for (const decision of ["keep", "reject"]) $(decision).setAttribute("aria-pressed", currentRow()?.decision === decision);
  $("merge").disabled = local.selection.length < 2;
  setText($("merge"), local.selection.length < 2 ? "Merge a selection" : `Merge ${local.selection.length} photos`);
  setText($("counts"), counts());
});
