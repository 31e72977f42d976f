// The list of regions in the panel: adding one that was drawn or typed, and removing one.

import { $, clearErrors, element, showError } from "./dom.js";
import { choices, details, local, onChange } from "./store.js";
import { choose } from "./sync.js";

export const isDrawing = () => $("canvas").classList.contains("drawing");

/** Say whether the next drag on the canvas draws a region. */
export function setDrawing(isOn) {
  $("drag").setAttribute("aria-pressed", isOn);
  $("canvas").classList.toggle("drawing", isOn);
}

export function addRegion(box) {
  if (details()) choose({ regions: [...details().choices.regions, box] });
}

function addTypedRegion() {
  const text = $("region").value.trim(), { width, height } = local.view;
  const box = text.split(/[\s,]+/).map(Number), [top, left, rows, columns] = box;
  clearErrors();
  if (box.length !== 4 || !box.every(Number.isInteger) || Math.min(top, left, rows - 1, columns - 1) < 0) {
    showError(`A region is four whole numbers: top, left, height and width; not “${text}”.`);
  } else if (top + rows > height || left + columns > width) {
    showError(`That region reaches outside the photo, which has ${height} rows and ${width} columns.`);
  } else {
    $("region").value = "";
    addRegion(box);
  }
}

function chip(box, index, regions) {
  const item = element("li", { textContent: `${index + 1}: ${box[3]} × ${box[2]}`, title: box.join(", ") });
  const onclick = () => choose({ regions: regions.toSpliced(index, 1) });
  item.append(element("button", { textContent: "×", ariaLabel: `Remove region ${index + 1}`, onclick }));
  return item;
}

$("drag").onclick = () => setDrawing(!isDrawing());
$("region").onkeydown = (event) => {
  if (event.key === "Enter" && $("region").value.trim()) addTypedRegion();
};

let listed = "";

onChange(() => {
  const regions = choices()?.regions;
  if (!regions || JSON.stringify(regions) === listed) return;
  listed = JSON.stringify(regions);
  $("regions").replaceChildren(...regions.map(chip));
  $("region").placeholder = regions.length ? "add another" : "whole photo";
});
