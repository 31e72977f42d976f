// A place for one picture that follows changing wishes, such as those of a slider, with one request at a time.

import { changed } from "./store.js";

export class Slot {
  /** The latest picture of the subject, as { image, box }, or null. */
  picture = null;
  /** Whether the latest request for the subject failed. */
  hasFailed = false;
  #subject = null;
  #wish = null;
  #granted = null;
  #isLoading = false;

  /** Name what the picture is of, or null for nothing. A picture of any other subject is dropped. */
  setSubject(subject) {
    if (subject === this.#subject) return;
    this.#subject = subject;
    this.picture = this.#wish = this.#granted = null;
    this.hasFailed = false;
  }

  /** Ask for a variant of the subject, such as another part of it. The present picture stays until that arrives. */
  want(variant, load) {
    this.#wish = this.#subject && { variant: String(variant), load };
    this.#load();
  }

  async #load() {
    const subject = this.#subject, wish = this.#wish;
    if (this.#isLoading || !wish || wish.variant === this.#granted) return;
    this.#isLoading = true;
    const picture = await wish.load().catch(() => null);
    this.#isLoading = false;
    if (subject === this.#subject) {
      Object.assign(this, { picture, hasFailed: !picture });
      this.#granted = wish.variant;
      changed();
    }
    this.#load();
  }
}
