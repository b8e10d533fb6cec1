// Going back, or reloading, returns to the same place. The browser cannot do that, since the page fills after it has loaded.

const PREFIX = "oftener-scroll-";

/** Where to go once the view is shown. Until then the page is too short, and its position is not saved. @type {number | null} */
let pending = null;

history.scrollRestoration = "manual";
addEventListener("scroll", save);

function save() {
  if (pending === null && history.state) sessionStorage.setItem(PREFIX + history.state, `${scrollY}`);
}

/**
 * Names this entry of the browser's history, or finds the position that was saved for it.
 * @param {boolean} staysInPlace Whether a new entry keeps the position, in place of going to the top.
 */
export function beginScroll(staysInPlace) {
  if (!history.state) history.replaceState(Math.random().toString(36).slice(2), "");
  const saved = sessionStorage.getItem(PREFIX + history.state);
  pending = saved === null ? (staysInPlace ? null : 0) : Number(saved);
  save();
}

export function restoreScroll() {
  if (pending === null) return;
  scrollTo(0, pending);
  pending = null;
  save();
}
