import { who, whoFields } from "./actions.js";
import { change, poll } from "./api.js";
import { button, card, choice, field, fill, form, h, table, toast } from "./dom.js";
import { moment } from "./words.js";

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

function when({ repeat, starts_at, ends_at }) {
  if (!repeat) return `${moment(starts_at)} to ${moment(ends_at)}`;
  return `${repeat.start} to ${repeat.end}, ${repeat.days.length === 7 ? "every day" : repeat.days.join(" ")} (${repeat.timezone})`;
}

function newSilence(title, fields, times) {
  async function submit(values) {
    await change("POST", "v1/silences", { [values.scope]: values.path, ...times(values), ...who(values) });
    toast("Silenced.");
  }
  return card(title, form(submit,
    h(".halves", choice("Silence a", "scope", ["unit", "series"]), field("Its path", { name: "path", placeholder: "every unit" }), whoFields()),
    fields, h(".row", h("button.primary", "Add"))));
}

export function silencesPage({ signal }) {
  const list = h("div"), instant = (local) => (local ? new Date(local).toISOString() : null);
  poll(signal, "v1/silences", ({ items }) => fill(list, !items.length ? h("p.soft", "Nothing is silenced.") :
    table(["What", "When", "Now", "Who and why", ""], items.map((s) => [
      s.series ?? (s.unit || "All units"), when(s), s.active ? h("b", "Quiet") : "Waiting", [s.by, s.note].filter(Boolean).join(": "),
      h("span", { "data-id": s.id }, button("End", () => change("DELETE", `v1/silences/${s.id}`))),
    ]))));
  return [
    h("h1", "Silences"), card("Present and future", list),
    h(".halves",
      newSilence("Once", h(".halves", field("From (now, if empty)", { name: "from", type: "datetime-local" }), field("Until", { name: "until", type: "datetime-local", required: true })),
        (values) => ({ starts_at: instant(values.from), ends_at: instant(values.until) })),
      newSilence("Quiet hours", [
        h(".fields", field("From", { name: "start", type: "time", value: "22:00", required: true }), field("Until", { name: "end", type: "time", value: "06:00", required: true }),
          field("Time zone", { name: "timezone", value: Intl.DateTimeFormat().resolvedOptions().timeZone })),
        h("fieldset.row", { "aria-label": "Days on which it starts" }, DAYS.map((day) => h("label.inline", h("input", { type: "checkbox", name: day, checked: true }), day))),
      ], ({ start, end, timezone, ...values }) => ({ repeat: { start, end, timezone: timezone || null, days: DAYS.filter((day) => values[day]) } }))),
  ];
}
