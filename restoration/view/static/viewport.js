// Which part of the photo is on the canvas: zooming, panning, and the mapping between the two.
// A box is [top, left, height, width] in the photo's pixels, and a point is [x, y].

import { $ } from "./dom.js";
import { changed, local } from "./store.js";

const MOST_ZOOM = 32;
const canvas = $("canvas"), { view } = local;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const fittedZoom = () => Math.min(canvas.width / view.width, canvas.height / view.height, MOST_ZOOM);

/** Return the photo's point at a point of the canvas. */
export const toPhoto = (x, y) => [view.x + (x - canvas.width / 2) / view.zoom, view.y + (y - canvas.height / 2) / view.zoom];

/** Return a box of the photo as [x, y, width, height] on the canvas. */
export function placeOf([top, left, height, width]) {
  const x = canvas.width / 2 + (left - view.x) * view.zoom, y = canvas.height / 2 + (top - view.y) * view.zoom;
  return [x, y, width * view.zoom, height * view.zoom];
}

/** Return the box between two corners, in whole pixels and inside the photo. */
export function boxBetween([x0, y0], [x1, y1]) {
  const top = clamp(Math.floor(Math.min(y0, y1)), 0, view.height - 1);
  const left = clamp(Math.floor(Math.min(x0, x1)), 0, view.width - 1);
  const bottom = clamp(Math.ceil(Math.max(y0, y1)), top + 1, view.height);
  const right = clamp(Math.ceil(Math.max(x0, x1)), left + 1, view.width);
  return [top, left, bottom - top, right - left];
}

export const visibleBox = () => boxBetween(toPhoto(0, 0), toPhoto(canvas.width, canvas.height));

/** Take note of the photo's size. A photo of the same size as the last keeps the zoom, so that the two compare. */
export function setPhotoSize(height, width) {
  if (height !== view.height || width !== view.width) Object.assign(view, { height, width, isFitted: true });
  if (view.isFitted) Object.assign(view, { x: width / 2, y: height / 2, zoom: fittedZoom() });
}

export function fit() {
  view.isFitted = true;
  changed();
}

export function moveTo(x, y, zoom = view.zoom) {
  if (!view.width) return;
  Object.assign(view, { x: clamp(x, 0, view.width), y: clamp(y, 0, view.height), zoom, isFitted: false });
  changed();
}

/** Zoom by that factor, about a point of the photo that stays in its place. */
export function zoomBy(factor, [x, y] = [view.x, view.y]) {
  const zoom = clamp(view.zoom * factor, Math.min(fittedZoom(), 1) / 2, MOST_ZOOM), kept = view.zoom / zoom;
  moveTo(x + (view.x - x) * kept, y + (view.y - y) * kept, zoom);
}

export const showActualPixels = () => zoomBy(1 / view.zoom);

$("zoom-in").onclick = () => zoomBy(2);
$("zoom-out").onclick = () => zoomBy(0.5);
$("actual").onclick = showActualPixels;
$("fit").onclick = fit;

new ResizeObserver(() => {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) => Math.ceil(side * devicePixelRatio) || 1);
  if (width === canvas.width && height === canvas.height) return;  // Setting the size would clear the canvas.
  Object.assign(canvas, { width, height });
  changed();
}).observe(canvas);
