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
  if (classes.length > 0) made.classList.add(...classes);
  made.append(...children.filter((child) => child !== null));
  return made;
}

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: (Node | string)[]) => SVGElement} */
export function shape(tag, attributes, ...children) {
  const made = withAttributes(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
  made.append(...children);
  return made;
}

/**
 * @template {Element} T
 * @param {T} target
 * @param {Record<string, string | number>} attributes
 * @returns {T}
 */
export function withAttributes(target, attributes) {
  Object.entries(attributes).forEach(([name, value]) => target.setAttribute(name, String(value)));
  return target;
}

/** Names an element, so that an update finds it again wherever it has moved. @type {(id: string, target: HTMLElement) => HTMLElement} */
export const withId = (id, target) => withAttributes(target, { "data-id": id });

/**
 * Changes only what differs, so that selections, focus and clicks survive an update.
 * @param {HTMLElement} parent It takes the focus if the element that had it is gone.
 * @param {Node[]} children
 */
export function update(parent, children) {
  const focused = document.activeElement;
  const hadFocus = focused instanceof HTMLElement && parent.contains(focused);
  updateChildren(parent, children);
  // An element loses the focus when it is moved.
  if (hadFocus && document.activeElement !== focused) {
    (focused.isConnected ? focused : parent).focus({ preventScroll: true });
  }
}

/** @type {(node: Node) => string} */
const identity = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-id") : ""}`;

/** @type {(parent: Element, children: Node[]) => void} */
function updateChildren(parent, children) {
  /** @type {Map<string, ChildNode[]>} */
  const unused = new Map();
  for (const old of parent.childNodes) {
    const alike = unused.get(identity(old));
    if (alike) alike.push(old);
    else unused.set(identity(old), [old]);
  }
  const wanted = children.map((next) => {
    const old = unused.get(identity(next))?.shift();
    if (old && !old.isEqualNode(next)) updateNode(old, next);
    return old ?? next;
  });
  [...unused.values()].flat().forEach((old) => old.remove());
  let place = parent.firstChild;
  for (const node of wanted) {
    if (node === place) place = place.nextSibling;
    else parent.insertBefore(node, place);
  }
}

/** @type {(old: Node, next: Node) => void} */
function updateNode(old, next) {
  if (!(old instanceof Element && next instanceof Element)) {
    old.nodeValue = next.nodeValue;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...next.getAttributeNames()])) {
    const value = next.getAttribute(name);
    // Whether details are open is the reader's choice.
    if (name === "open" || value === old.getAttribute(name)) continue;
    // The page's policy forbids setting a style as an attribute.
    if (name === "style" && old instanceof HTMLElement) old.style.cssText = value ?? "";
    else if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  updateChildren(old, [...next.childNodes]);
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
