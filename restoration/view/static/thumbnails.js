// Loads the thumbnails that are near the screen, one at a time, which leaves the connections free for the photo in view.

import { $ } from "./dom.js";

const BLANK = "data:image/svg+xml,<svg xmlns='http://www.w3.org/2000/svg'/>";
const sources = new WeakMap(), near = new Set();
let isLoading = false;

const observer = new IntersectionObserver((changes) => {
  for (const { target, isIntersecting } of changes) near[isIntersecting ? "add" : "delete"](target);
  loadNext();
}, { root: $("filmstrip"), rootMargin: "0px 300px" });

async function loadNext() {
  const [image] = near;
  if (isLoading || !image) return;
  isLoading = true;
  near.delete(image);
  observer.unobserve(image);
  image.src = sources.get(image);
  await image.decode().catch(() => { image.src = BLANK; });
  isLoading = false;
  loadNext();
}

/** Give the image that source once it comes near the screen. */
export function loadWhenNear(image, source) {
  image.src = BLANK;
  sources.set(image, source);
  observer.observe(image);
}
