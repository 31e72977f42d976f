// The keyboard shortcuts. The dialog in page.html lists them for the user.

import { $ } from "./dom.js";
import { openExportDialog } from "./export.js";
import { isDrawing, setDrawing } from "./regions.js";
import { clearSelection, decideAndStep, mergeSelection, selectThrough, step, toggleSelected } from "./review.js";
import { currentIndex, local, shoot } from "./store.js";
import { choose } from "./sync.js";
import { fit, moveTo, showActualPixels, zoomBy } from "./viewport.js";

const PAN_PIXELS = 60;
const { view } = local;

const pan = (right, down) => () => moveTo(view.x + PAN_PIXELS * right / view.zoom, view.y + PAN_PIXELS * down / view.zoom);
const stepOrSelect = (places) => (event) => (event.shiftKey ? selectThrough(currentIndex() + places) : step(places));

const PANNING = { arrowleft: pan(-1, 0), arrowright: pan(1, 0), arrowup: pan(0, -1), arrowdown: pan(0, 1) };

const FOR_ANY_PHOTO = {
  ...PANNING,
  "+": () => zoomBy(2),
  "=": () => zoomBy(2),
  "-": () => zoomBy(0.5),
  0: fit,
  1: showActualPixels,
  r: () => setDrawing(!isDrawing()),
  "?": () => $("help-dialog").showModal(),
  escape: () => (isDrawing() ? setDrawing(false) : clearSelection()),
};

const FOR_A_SHOOT = {
  ...FOR_ANY_PHOTO,
  arrowleft: stepOrSelect(-1),
  arrowright: stepOrSelect(1),
  home: () => step(-Infinity),
  end: () => step(Infinity),
  k: () => decideAndStep("keep"),
  x: () => decideAndStep("reject"),
  u: () => choose({ decision: "undecided" }),
  " ": () => toggleSelected(local.photo),
  m: mergeSelection,
  e: openExportDialog,
};

/** Return whether the control that has the focus needs the key itself. */
function isForControl({ target, key }) {
  if (target.closest("dialog[open], #region")) return true;
  if (target.matches("input[type=range]")) return /^(Arrow|Home|End)/.test(key);
  return key === " " && target.matches("button");
}

addEventListener("keydown", (event) => {
  if (!shoot.photos.length || event.altKey || isForControl(event)) return;
  const keys = event.ctrlKey || event.metaKey ? PANNING : shoot.photos.length > 1 ? FOR_A_SHOOT : FOR_ANY_PHOTO;
  const action = keys[event.key.toLowerCase()];
  if (!action) return;
  event.preventDefault();
  action(event);
});

// A control that was used with the mouse gives the focus back, so that the arrows and Space go on reviewing.
addEventListener("click", (event) => {
  if (event.detail > 0 && document.activeElement.matches("button, input[type=range]") && !event.target.closest("dialog")) {
    document.activeElement.blur();
  }
});

$("help").onclick = FOR_ANY_PHOTO["?"];
