// The row of cards under the picture, one for each photo, with its verdict, expected gain and decision.

import { $ } from "./dom.js";
import { extendSelection, selectThrough, toggleSelected } from "./review.js";
import { address } from "./server.js";
import { local, onChange, shoot } from "./store.js";
import { show } from "./sync.js";
import { loadWhenNear } from "./thumbnails.js";
import { gain, verdict } from "./verdicts.js";

const strip = $("filmstrip");
const cards = new Map();  // By the photo's id: { node, shown }, where `shown` is all that the node displays.

function newCard({ id, name }) {
  const node = $("card").content.firstElementChild.cloneNode(true);
  Object.assign(node, { id: `photo-${id}`, title: name });
  node.querySelector(".name").textContent = name;
  loadWhenNear(node.querySelector("img"), address("/picture", { photo: id, layer: "thumbnail" }));
  node.onclick = (event) => {
    if (event.shiftKey) selectThrough(shoot.photos.findIndex((row) => row.id === id));
    else if (event.target.matches(".tick")) toggleSelected(id);
    else if (event.ctrlKey || event.metaKey) extendSelection(id);
    else show(id);
  };
  return { node, shown: "" };
}

function update(card, row) {
  const isCurrent = row.id === local.photo, isSelected = local.selection.includes(row.id);
  const shown = [row.status, row.expected_gain, row.decision, isCurrent, isSelected].join(), { node } = card;
  if (shown === card.shown) return;
  card.shown = shown;
  node.className = `card ${row.decision}`;
  Object.assign(node, { ariaCurrent: isCurrent, ariaSelected: isSelected });
  node.ariaLabel = [row.name, verdict(row), gain(row), row.decision].filter(Boolean).join(", ");
  Object.assign(node.querySelector(".verdict"), { className: `verdict ${row.status}`, textContent: verdict(row) });
  node.querySelector(".gain").textContent = gain(row);
}

/** Scroll to the photo in view, but only when that is a new one, so that the user can scroll elsewhere. */
function followCurrent() {
  const node = cards.get(local.photo)?.node;
  if (!node || strip.getAttribute("aria-activedescendant") === node.id) return;
  strip.setAttribute("aria-activedescendant", node.id);
  node.scrollIntoView({ block: "nearest", inline: "nearest" });
}

strip.addEventListener("wheel", (event) => { strip.scrollLeft += event.deltaY; }, { passive: true });

onChange(() => {
  shoot.photos.forEach((row, index) => {
    if (!cards.has(row.id)) {
      cards.set(row.id, newCard(row));
      strip.insertBefore(cards.get(row.id).node, strip.children[index] ?? null);
    }
    update(cards.get(row.id), row);
  });
  followCurrent();
});
