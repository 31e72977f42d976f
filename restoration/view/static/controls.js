// The type of blur, and the sliders. Dragging a slider changes the draft, and letting go makes the choice.

import { $, setText } from "./dom.js";
import { changed, choices, currentRow, details, draft, local, onChange } from "./store.js";
import { choose } from "./sync.js";
import { isChanged } from "./verdicts.js";

// The size slider reaches this share of the photo's longer side, within these limits in pixels.
const SIZE_SHARE = 1 / 30, SHORTEST_SIZE_SLIDER = 30, LONGEST_SIZE_SLIDER = 200;

// For each slider, whose id is the name of its choice: how its value is written.
const SLIDERS = {
  size: (value) => `${value} px`,
  angle: (value) => `${value}°`,
  luminance: (value) => value.toFixed(1),
  colour: (value) => value.toFixed(1),
  amount: (value) => `${Math.round(100 * value)}%`,
};

for (const name of Object.keys(SLIDERS)) {
  $(name).oninput = () => {
    draft.choices = { [name]: Number($(name).value) };
    changed();
  };
  $(name).onchange = () => choose({ [name]: Number($(name).value) });
  // A slider that is let go where it started reports no change, and would leave its draft behind.
  $(name).onblur = () => name in draft.choices && choose(draft.choices);
}

// On leaving Auto, the sliders start at the blur that was found.
for (const button of $("blur-types").children) {
  button.onclick = () => choose({ blur: button.value, ...(choices()?.blur === "auto" && details().fits?.[button.value]) });
}

onChange(() => {
  const chosen = choices();
  if (!chosen) return;
  const reach = Math.round(SIZE_SHARE * Math.max(local.view.width, local.view.height));
  $("size").max = Math.min(Math.max(reach, SHORTEST_SIZE_SLIDER, chosen.size), LONGEST_SIZE_SLIDER);
  for (const [name, written] of Object.entries(SLIDERS)) {
    $(name).value = chosen[name];
    setText($(name).nextElementSibling, written(chosen[name]));
  }
  for (const button of $("blur-types").children) button.setAttribute("aria-pressed", button.value === chosen.blur);
  $("size").parentElement.hidden = chosen.blur === "auto";
  $("angle").parentElement.hidden = chosen.blur !== "motion";
  $("amount").parentElement.hidden = !isChanged(currentRow());
});
