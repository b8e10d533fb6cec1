// Building and updating the page. Text only ever becomes text nodes, so no key can turn into markup.

/** @typedef {Node | string | null} Child */

/**
 * @param {string} name A tag, with any classes after dots.
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function element(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...children.filter((child) => child !== null));
  return made;
}

/**
 * @param {HTMLElement} target
 * @param {Record<string, string>} attributes
 * @returns {HTMLElement}
 */
export function having(target, attributes) {
  Object.entries(attributes).forEach(([name, value]) => target.setAttribute(name, value));
  return target;
}

/**
 * Changes only what differs, so that selections, focus and clicks survive an update.
 * @param {Element} parent
 * @param {Node[]} children
 */
export function update(parent, children) {
  const present = [...parent.childNodes];
  present.slice(children.length).forEach((extra) => extra.remove());
  children.forEach((next, index) => {
    const old = present.at(index);
    if (old === undefined) {
      parent.append(next);
    } else if (old instanceof HTMLElement && next instanceof HTMLElement && areAlike(old, next)) {
      old.style.cssText = next.style.cssText;
      update(old, [...next.childNodes]);
    } else if (!old.isEqualNode(next)) {
      old.replaceWith(next);
    }
  });
}

/** @type {(left: HTMLElement, right: HTMLElement) => boolean} */
function areAlike(left, right) {
  const names = [...left.getAttributeNames(), ...right.getAttributeNames()].filter((name) => name !== "style");
  return left.tagName === right.tagName && names.every((name) => left.getAttribute(name) === right.getAttribute(name));
}

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function byId(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no ${id}`);
  return found;
}
