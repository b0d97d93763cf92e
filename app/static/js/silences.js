// The page that lists and adds silences.

import { author, authorFields } from "./actions.js";
import { change, poll } from "./api.js";
import { button, card, choice, field, fill, form, h, table, toast } from "./dom.js";
import { formatTime, ZONE } from "./format.js";
import { chosenDays, dayBoxes, describeHours } from "./hours.js";
import { coveredSeries, NO_MATCH, pathField } from "./path_field.js";

function when({ repeat, starts_at, ends_at }) {
  if (!repeat) return `${formatTime(starts_at)} to ${formatTime(ends_at)}`;
  return describeHours(repeat);
}

/** To silence everything the user must choose "everything". An empty path never means that. */
function newSilence(title, fields, times) {
  async function submit(values) {
    const target = values.scope === "all" ? { unit: "" } : { [values.scope]: values.path };
    const made = await change("POST", "v1/silences", { ...target, ...times(values), ...author(values) });
    toast(made.series_count ? "Silenced." : NO_MATCH);
  }
  const scope = choice("Silence", "scope", [["unit", "a unit"], ["series", "one series"], ["all", "everything"]]);
  const path = pathField("Its path", { name: "path", required: true }, () => scope.lastChild.value);
  scope.onchange = ({ target }) => { path.querySelector("input").disabled = target.value === "all"; };
  return card(title, form(submit, h(".halves", scope, path, authorFields()), fields, h(".row", h("button.primary", "Add"))));
}

export function silencesPage({ signal }) {
  const list = h("div"), instant = (local) => (local ? new Date(local).toISOString() : null);
  poll(signal, "v1/silences", ({ items }) => fill(list, !items.length ? h("p.soft", "Nothing is silenced.") :
    table(["What", "When", "Now", "Who and why", ""], items.map((s) => [
      s.incident ? h("a", { href: `#/incidents/${s.incident}` }, "One incident") : [s.series ?? (s.unit || "All units"), coveredSeries(s)],
      when(s), !s.series_count ? "No effect" : s.active ? h("b", "Active") : "Not active", [s.by, s.note].filter(Boolean).join(": "),
      h("span", { "data-id": s.id }, button("End", () => change("DELETE", `v1/silences/${s.id}`))),
    ]))));
  return [
    h("h1", "Silences"), card("Current and planned", list),
    h(".halves",
      newSilence("Once", h(".halves", field("From (now, if empty)", { name: "from", type: "datetime-local" }), field("Until", { name: "until", type: "datetime-local", required: true })),
        (values) => ({ starts_at: instant(values.from), ends_at: instant(values.until) })),
      newSilence("Quiet hours", [
        h(".fields", field("From", { name: "start", type: "time", required: true }), field("Until", { name: "end", type: "time", required: true }),
          field("Time zone", { name: "timezone", value: ZONE })),
        dayBoxes(),
      ], ({ start, end, timezone, ...values }) => ({ repeat: { start, end, timezone: timezone || null, days: chosenDays(values) } }))),
  ];
}
