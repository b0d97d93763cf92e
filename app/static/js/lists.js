// A page that lists alerts or incidents, with its filters kept in the URL.

import { poll, query, updateAddress } from "./api.js";
import { button, choice, field, fill, h } from "./dom.js";
import { breadcrumbs, ZONE } from "./format.js";

const TABS = { unresolved: "Unresolved", open: "Open", acknowledged: "Acknowledged", resolved: "Resolved", all: "All" };
const instant = (date, time) => (date && Date.parse(`${date}T${time}`) ? new Date(`${date}T${time}`).toISOString() : null);

/** `more(filter)` adds to the row of tabs; it is given a function that returns the current filter. */
export function listPage({ parameters, signal }, { title, path, extra, render, more }) {
  const list = h(".stack"), tabs = h(".row"), cursors = [], chosen = { status: "unresolved", ...parameters };
  let typing;
  const filter = () => ({
    unit: chosen.unit, status: chosen.status === "all" ? null : chosen.status, priority: chosen.priority, search: chosen.search,
    from: instant(chosen.since, "00:00"), to: instant(chosen.until, "23:59:59.999"),
  });
  const again = poll(signal, () => `${path}?${query({ ...filter(), ...extra, limit: 50, cursor: cursors.at(-1) })}`, ({ items, next }) =>
    fill(list, items.length ? render(items) : h("p.soft", chosen.status === "all" ? "There are none." : "There are none with this status."),
      h(".row", cursors.length > 0 && button("Newer", () => { cursors.pop(); again(); }), next && button("Older", () => { cursors.push(next); again(); }))),
  { failed: (error) => error.status < 500 && fill(list, h("p.error", error.message)) });
  function choose(values, delay = 0) {
    updateAddress(Object.assign(chosen, values));
    cursors.length = 0;
    showTabs();
    clearTimeout(typing);
    typing = setTimeout(again, delay);
  }
  const showTabs = () => fill(tabs, Object.entries(TABS).map(([status, label]) =>
    h("button", { "aria-pressed": String(status === chosen.status), onclick: () => choose({ status }) }, label)));
  showTabs();
  return [
    h("div", chosen.unit && breadcrumbs(chosen.unit), h("h1", title)),
    h("section.card", h(".row.spread", tabs, more?.(filter)),
      h(".fields", { oninput: ({ target }) => choose({ [target.name]: target.value }, 200) },
        field("Search series", { name: "search", type: "search", maxlength: 200, value: chosen.search }),
        choice("Priority", "priority", [["", "any"], "high", "medium", "low"], chosen.priority ?? ""),
        field("Detected from", { name: "since", type: "date", value: chosen.since, title: `In ${ZONE}` }),
        field("Detected until", { name: "until", type: "date", value: chosen.until, title: `In ${ZONE}` })), list),
  ];
}
