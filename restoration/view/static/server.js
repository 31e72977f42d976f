// Requests to the server. Each one carries the token, and the id of this tab.

const token = new URLSearchParams(location.search).get("token");
// A tab keeps its id, and so its dropped photos, if its page was left or was discarded by the browser to save memory.
// A duplicated tab gets a copy of the storage while the page is still there, and so takes a new id.
const isReturning = sessionStorage.getItem("isAway") || document.wasDiscarded;
const tab = (isReturning && sessionStorage.getItem("tab")) || crypto.randomUUID();
sessionStorage.setItem("tab", tab);

export const address = (path, query = {}) => `${path}?${new URLSearchParams({ token, tab, ...query })}`;

/** Return the response, or throw an error whose message is for the user. */
export async function request(path, query, options) {
  const response = await fetch(address(path, query), options).catch(() => {
    throw new Error("The page cannot reach osga view. Start it again, and open the address that it prints.");
  });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

/** Post a JSON object, and return the answer. The request goes on even if the page is reloaded meanwhile. */
export async function post(path, query, values = {}) {
  return (await request(path, query, { method: "POST", body: JSON.stringify(values), keepalive: true })).json();
}

/** Return a picture as { image, box }, where box is the [top, left, height, width] of the photo that it covers. */
export async function fetchPicture(path, query, options) {
  const response = await request(path, query, options);
  const box = response.headers.get("X-Box").split(",").map(Number);
  return { image: await createImageBitmap(await response.blob()), box };
}

addEventListener("pageshow", () => sessionStorage.removeItem("isAway"));
addEventListener("pagehide", () => {
  sessionStorage.setItem("isAway", "yes");
  navigator.sendBeacon(address("/close"));
});
