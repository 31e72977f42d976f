// Loads the pictures that the canvas needs for the photo in view, and those of the next photo ahead of time.

import { fetchPicture } from "./server.js";
import { Slot } from "./slot.js";
import { choices, currentIndex, currentRow, details, draft, local, onChange, shoot } from "./store.js";
import { isBusy, isChanged } from "./verdicts.js";
import { setPhotoSize, visibleBox } from "./viewport.js";

const OVERVIEWS_KEPT = 6;

/** Before and after each have an overview of the whole photo, and a detail of the visible part that is drawn over it. */
export const before = { overview: new Slot(), detail: new Slot() };
export const after = { overview: new Slot(), detail: new Slot() };
export const preview = new Slot();
const ahead = new Slot();

const overviews = new Map();  // Promises of pictures, by subject. The one that was used longest ago comes first.

/** Return a name that changes whenever that layer of the photo does, or null if there is no such layer. */
function subjectOf(row, layer) {
  if (layer === "before") return row ? `${row.id} before ${row.reference} ${row.status === "failed"}` : null;
  return row && isChanged(row) ? `${row.id} after ${row.run}` : null;
}

function loadOverview(row, layer) {
  const subject = subjectOf(row, layer);
  const promise = overviews.get(subject) ?? fetchPicture("/picture", { photo: row.id, layer });
  overviews.delete(subject);
  overviews.set(subject, promise);
  promise.catch(() => overviews.delete(subject));
  if (overviews.size > OVERVIEWS_KEPT) overviews.delete(overviews.keys().next().value);
  return promise;
}

function updateSide({ overview, detail }, row, layer) {
  overview.setSubject(subjectOf(row, layer));
  overview.want("whole", () => loadOverview(row, layer));
  detail.setSubject(subjectOf(row, layer));
  if (!overview.picture) return;
  const { image, box: [, , height, width] } = overview.picture;
  if (layer === "before") setPhotoSize(height, width);
  if (local.view.isFitted || local.view.zoom * width <= image.width) return;
  const box = visibleBox();
  detail.want(box, () => fetchPicture("/picture", { photo: row.id, layer, box }));
}

/** Show a preview while the user tries a blur, and from then until the photo's own result has loaded. */
function updatePreview(row) {
  if (!details() || !before.overview.picture) return preview.setSubject(null);
  const { blur, size, angle } = choices(), isTrying = "size" in draft.choices || "angle" in draft.choices;
  const isAwaited = isBusy(row) || (isChanged(row) && !after.overview.picture);
  preview.setSubject(isTrying || isAwaited ? `${row.id} ${blur === "auto" ? row.run : blur}` : null);
  if (blur === "auto") {
    if (details().has_preview) preview.want("whole", () => fetchPicture("/picture", { photo: row.id, layer: "preview" }));
  } else if (isTrying || isBusy(row)) {
    const box = visibleBox(), body = JSON.stringify({ blur, size, angle });
    preview.want([box, body], () => fetchPicture("/preview", { photo: row.id, box }, { method: "POST", body }));
  }
}

function updateAhead(row) {
  const next = shoot.photos[currentIndex() + 1];
  if (!next || !before.overview.picture || (isChanged(row) && !after.overview.picture)) return ahead.setSubject(null);
  ahead.setSubject(subjectOf(next, "after") ?? subjectOf(next, "before"));
  ahead.want("whole", () => loadOverview(next, "before").then((one) => (isChanged(next) ? loadOverview(next, "after") : one)));
}

onChange(() => {
  const row = currentRow();
  updateSide(before, row, "before");
  updateSide(after, row, "after");
  updatePreview(row);
  updateAhead(row);
});
