// All that the reader has chosen is in the URL's fragment, so every view can be linked to.

/** @returns {URLSearchParams} */
export function route() {
  return new URLSearchParams(location.hash.slice(1));
}

/**
 * A link to the present list with `changes`. An empty value clears a choice.
 * @param {Record<string, string>} changes
 * @returns {string}
 */
export function withChoices(changes) {
  const choices = route();
  for (const [name, value] of Object.entries({ page: "", peer: "", ...changes })) {
    if (value) choices.set(name, value);
    else choices.delete(name);
  }
  return `#${choices}`;
}

/**
 * It keeps the list's choices, for the way back.
 * @param {Row} row
 * @returns {string}
 */
export function peerLink(row) {
  return withChoices({ peer: row.name, page: route().get("page") ?? "" });
}

/**
 * @param {string} superior
 * @returns {string}
 */
export function superiorLink(superior) {
  return `#${new URLSearchParams({ superior })}`;
}
