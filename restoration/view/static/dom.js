// Small helpers for the document. Text from files or from the server is only ever set as textContent.

export const $ = (id) => document.getElementById(id);

export const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

/** Set an element's text, unless it has that text already, so that a selection or a screen reader is not disturbed. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** Add a line to the error message over the picture. */
export function showError(text) {
  const shown = $("error").hidden ? [] : $("error-text").textContent.split("\n");
  setText($("error-text"), [...new Set([...shown, text])].join("\n"));
  $("error").hidden = false;
}

export function clearErrors() {
  $("error").hidden = true;
}

$("dismiss").onclick = clearErrors;
