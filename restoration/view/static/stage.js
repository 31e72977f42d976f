// Draws the photo on the canvas: before and after on either side of a divider, with the regions and the labels.

import { $, setText } from "./dom.js";
import { after, before, preview } from "./layers.js";
import { changed, choices, currentRow, local, onChange } from "./store.js";
import { placeOf } from "./viewport.js";

const canvas = $("canvas"), pen = canvas.getContext("2d");
const afterCanvas = new OffscreenCanvas(1, 1);

/** Return whether there are two pictures to compare, and so a divider. */
export const isComparing = () => Boolean(before.overview.picture && (preview.picture || after.overview.picture));

function drawPictures(target, ...slots) {
  for (const { image, box } of slots.map((slot) => slot.picture).filter(Boolean)) {
    target.imageSmoothingEnabled = local.view.isFitted || local.view.zoom < 2 || image.width < box[3];
    target.imageSmoothingQuality = "high";
    target.drawImage(image, ...placeOf(box));
  }
}

/** Draw the result or its preview right of the divider. It is composed apart, so that the amount applies only once. */
function drawAfter(split, regions, amount) {
  Object.assign(afterCanvas, { width: canvas.width, height: canvas.height });
  const target = afterCanvas.getContext("2d");
  if (preview.picture && regions.length) {
    for (const region of regions) target.rect(...placeOf(region));
    target.clip();
  }
  drawPictures(target, ...(preview.picture ? [preview] : [after.overview, after.detail]));
  target.clearRect(0, 0, split, canvas.height);
  pen.globalAlpha = amount;
  pen.drawImage(afterCanvas, 0, 0);
  pen.globalAlpha = 1;
}

function drawDivider(split) {
  const unit = devicePixelRatio, middle = canvas.height / 2;
  pen.fillStyle = "#fff";
  pen.fillRect(split - unit / 2, 0, unit, canvas.height);
  pen.beginPath();
  pen.roundRect(split - 4 * unit, middle - 20 * unit, 8 * unit, 40 * unit, 4 * unit);
  pen.fill();
}

function drawRegion(region, index) {
  const unit = devicePixelRatio, [x, y, width, height] = placeOf(region);
  Object.assign(pen, { strokeStyle: "#0b1520", lineWidth: 4 * unit });  // A dark rim, so that it shows against a sky.
  pen.strokeRect(x, y, width, height);
  Object.assign(pen, { strokeStyle: "#6cb2ff", fillStyle: "#6cb2ff", lineWidth: 2 * unit });
  pen.strokeRect(x, y, width, height);
  pen.fillRect(x, y, 20 * unit, 18 * unit);
  Object.assign(pen, { fillStyle: "#0b1520", font: `bold ${12 * unit}px system-ui, sans-serif`, textAlign: "center" });
  pen.fillText(index + 1, x + 10 * unit, y + 13 * unit);
}

function draw() {
  pen.clearRect(0, 0, canvas.width, canvas.height);
  if (!before.overview.picture) return;
  const { regions = [], amount = 1 } = choices() ?? {}, split = Math.round(canvas.width * local.split / 100);
  drawPictures(pen, before.overview, before.detail);
  if (isComparing()) {
    drawAfter(split, regions, amount);
    drawDivider(split);
  }
  regions.forEach(drawRegion);
}

function showLabels() {
  const row = currentRow(), isShown = Boolean(before.overview.picture);
  $("invitation").hidden = Boolean(row);
  $("unreadable").hidden = !before.overview.hasFailed;
  $("tools").hidden = !isShown;
  $("before-tag").hidden = $("after-tag").hidden = $("split").hidden = !isComparing();
  $("only-tag").hidden = !isShown || isComparing();
  setText($("only-tag"), row?.status === "unchanged" ? "Unchanged" : "Original");
  setText($("after-tag"), preview.picture ? "Preview" : "After");
  setText($("zoom"), `${Math.round(100 * local.view.zoom)}%`);
  $("split").value = local.split;
}

$("split").oninput = () => {
  local.split = Number($("split").value);
  changed();
};

let drawn = [];  // All that the canvas showed last. Most changes, such as another photo's progress, leave it as it is.

onChange(() => {
  showLabels();
  const pictures = [before.overview, before.detail, after.overview, after.detail, preview].map((slot) => slot.picture);
  const shown = [...pictures, JSON.stringify([local.view, local.split, choices(), canvas.width, canvas.height])];
  if (shown.some((part, index) => part !== drawn[index])) draw();
  drawn = shown;
});
