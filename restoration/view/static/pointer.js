// The mouse and touch on the canvas: panning, zooming, moving the divider, and drawing a region.

import { $ } from "./dom.js";
import { before } from "./layers.js";
import { addRegion, isDrawing, setDrawing } from "./regions.js";
import { isComparing } from "./stage.js";
import { changed, details, draft, local } from "./store.js";
import { boxBetween, moveTo, toPhoto, zoomBy } from "./viewport.js";

const GRIP_PIXELS = 10;  // How near the divider a drag must start to move it, and how far it must go to be a region.
const canvas = $("canvas"), { view } = local;

const pointOf = (event) => toPhoto(event.offsetX * devicePixelRatio, event.offsetY * devicePixelRatio);

function dragRegion(down) {
  const start = pointOf(down);
  let box = null;
  return {
    move(event) {
      const isLargeEnough = Math.min(Math.abs(event.offsetX - down.offsetX), Math.abs(event.offsetY - down.offsetY)) >= GRIP_PIXELS;
      box = isLargeEnough && details() ? boxBetween(start, pointOf(event)) : null;
      draft.choices = box ? { regions: [...details().choices.regions, box] } : {};
      changed();
    },
    end() {
      setDrawing(false);
      if (box) addRegion(box);
    },
  };
}

const dragDivider = () => ({
  move(event) {
    local.split = Math.min(Math.max(100 * event.offsetX / canvas.clientWidth, 0), 100);
    changed();
  },
});

function dragPhoto(down) {
  const [startX, startY] = pointOf(down);
  return {
    move(event) {
      const [x, y] = pointOf(event);
      moveTo(view.x + startX - x, view.y + startY - y);
    },
  };
}

canvas.onpointerdown = (down) => {
  if (!before.overview.picture || down.button !== 0) return;
  const isOnDivider = isComparing() && Math.abs(down.offsetX - canvas.clientWidth * local.split / 100) < GRIP_PIXELS;
  const drag = (down.shiftKey || isDrawing() ? dragRegion : isOnDivider ? dragDivider : dragPhoto)(down);
  canvas.setPointerCapture(down.pointerId);
  canvas.onpointermove = drag.move;
  canvas.onpointerup = canvas.onpointercancel = () => {
    canvas.onpointermove = canvas.onpointerup = canvas.onpointercancel = null;
    drag.end?.();
  };
};

canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoomBy(2 ** (-event.deltaY / 300), pointOf(event));
}, { passive: false });
