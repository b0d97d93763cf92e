// A field for a series' or a unit's path, with suggestions from those that exist.

import { call, query } from "./api.js";
import { field, fill, h } from "./dom.js";
import { badge, count } from "./format.js";

let lists = 0;
const unitsOf = (key) => key.split("/").slice(0, -1).map((_, i, parts) => parts.slice(0, i + 1).join("/"));

/** `kind()` returns "series" or "unit": what to suggest. */
export function pathField(label, attributes, kind) {
  const options = h("datalist", { id: `paths-${++lists}` });
  let typing;
  async function suggest({ target }) {
    const { items } = await call("GET", `v1/series?${query({ search: target.value.slice(0, 200), limit: 50 })}`).catch(() => ({ items: [] }));
    const paths = items.flatMap(({ key }) => (kind() === "series" ? key : unitsOf(key)));
    fill(options, [...new Set(paths)].map((value) => h("option", { value })));
  }
  const oninput = (event) => { clearTimeout(typing); typing = setTimeout(suggest, 150, event); };
  return h("div", field(label, { ...attributes, list: options.id, autocomplete: "off", onfocus: suggest, oninput }), options);
}

/** How many series a silence or a webhook covers. */
export const coveredSeries = ({ series_count: covered }) =>
  covered ? h("p.soft.small", count(covered, "series", "series")) : h("p", badge("open", "Matches no series"));
export const NO_MATCH = "Added, but it matches no series. Is the name spelled correctly?";
