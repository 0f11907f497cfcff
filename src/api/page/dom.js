// Builds elements, and brings the page up to date without disturbing whoever is using it.

/**
 * Strings only ever become text nodes and attribute values.
 * @param {string} selector a tag name, with any classes after dots
 * @param {Record<string, string | false | null | undefined>} attributes
 * @param {Content[]} content
 * @returns {HTMLElement}
 */
export function element(selector, attributes, ...content) {
  const [tag, ...classes] = selector.split(".");
  const made = document.createElement(tag);
  if (classes.length) made.className = classes.join(" ");
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "string") setAttribute(made, name, value);
  }
  append(made, content);
  return made;
}

/**
 * @param {string} selector
 * @param {Content[]} content
 * @returns {HTMLElement}
 */
export function tag(selector, ...content) {
  return element(selector, {}, ...content);
}

/**
 * Makes `parent` hold `content`. Nodes that are already right stay, and with them the focus, the
 * selection and what has been unfolded. Elements with a `data-key` are matched by it.
 * @param {Element} parent
 * @param {Content[]} content
 * @returns {void}
 */
export function update(parent, ...content) {
  const focused = document.activeElement;
  merge(parent, tag("div", content));
  if (focused instanceof HTMLElement && focused !== document.activeElement) {
    focused.focus({ preventScroll: true });
  }
}

/**
 * @param {number} count
 * @param {string} [noun]
 * @returns {string}
 */
export function counted(count, noun) {
  const number = count.toLocaleString("en");
  return noun ? `${number} ${noun}${count === 1 ? "" : "s"}` : number;
}

/**
 * @param {string} word
 * @param {Severity} severity
 * @returns {HTMLElement}
 */
export function badge(word, severity) {
  return tag(`span.badge.${severity}`, word.replaceAll("_", " "));
}

/**
 * A default name ends in a hash, which should not compete with the part that can be read.
 * @param {string} name
 * @returns {Content}
 */
export function peerName(name) {
  const [, words = name, hash] = /^(.+)(-[0-9a-f]{12})$/.exec(name) ?? [];
  return [words, hash && tag("span.hash", hash)];
}

/**
 * Sets what was quoted in backticks as code. Only for the daemon's own sentences.
 * @param {string} sentence
 * @returns {Content}
 */
export function prose(sentence) {
  return sentence.split("`").map((part, index) => (index % 2 ? tag("code", part) : part));
}

/**
 * @param {Element} parent
 * @param {Content} content
 * @returns {void}
 */
function append(parent, content) {
  if (Array.isArray(content)) content.forEach((part) => append(parent, part));
  else if (content) parent.append(typeof content === "string" ? visible(content) : content);
}

/**
 * Control and direction characters could make one identifier read as another.
 * @param {string} text
 * @returns {string}
 */
function visible(text) {
  return text.replace(/[\p{Cc}\p{Cf}]/gu, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`);
}

/**
 * @param {HTMLElement} target
 * @param {string} name
 * @param {string} value
 * @returns {void}
 */
function setAttribute(target, name, value) {
  // The content security policy forbids the attribute, but not the object behind it.
  if (name === "style") target.style.cssText = value;
  else target.setAttribute(name, name === "title" ? visible(value) : value);
}

/**
 * @param {Element} shown
 * @param {Element} wanted
 * @returns {void}
 */
function merge(shown, wanted) {
  const keyOf = (/** @type {Node} */ node) => (node instanceof HTMLElement && node.dataset.key) || "";
  const keyed = new Map([...shown.children].map((child) => [keyOf(child), child]));
  const nodes = [...wanted.childNodes];
  nodes.forEach((node, index) => {
    const here = shown.childNodes[index] ?? null;
    const old = keyOf(node) ? keyed.get(keyOf(node)) : here;
    const kept = old && old.nodeName === node.nodeName && keyOf(old) === keyOf(node) ? old : node;
    keyed.delete(keyOf(node));
    if (kept !== here) shown.insertBefore(kept, here);
    if (kept.isEqualNode(node)) return;
    if (kept instanceof HTMLElement && node instanceof HTMLElement) {
      mergeAttributes(kept, node);
      merge(kept, node);
    } else {
      kept.nodeValue = node.nodeValue;
    }
  });
  while (shown.childNodes.length > nodes.length) shown.lastChild?.remove();
}

/**
 * @param {HTMLElement} shown
 * @param {HTMLElement} wanted
 * @returns {void}
 */
function mergeAttributes(shown, wanted) {
  for (const name of shown.getAttributeNames()) {
    if (name !== "open" && !wanted.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (shown.getAttribute(name) !== value) setAttribute(shown, name, value);
  }
}
