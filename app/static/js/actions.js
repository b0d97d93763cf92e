// Alerts as rows, and what a person can do with one.

import { change } from "./api.js";
import { ask, button, choice, field, h, toast } from "./dom.js";
import { ago, badge, count, lastPart, parent, seriesLink, stateOf, unitName, whatChanged } from "./words.js";

const ENDINGS = {
  returned: "Went back to where it was",
  recovery: "The way back from an earlier alert",
  resumed: "Data came again",
  accepted: "New level accepted",
  superseded: "Overtaken by later changes",
  expired: "Stood long enough to be normal",
  restarted: "Its filter was restarted",
  resolved: "Resolved",
};
export const ending = (resolution) => ENDINGS[resolution];

export const whoFields = () => [
  field("Your name", { name: "by", value: localStorage.getItem("name") ?? "", maxlength: 200 }),
  field("Note", { name: "note", maxlength: 4000 }),
];

export function who({ by, note }) {
  localStorage.setItem("name", by);
  return { by: by || null, note: note || null };
}

const act = (alert, verb, title, explanation) => () =>
  ask(title, title, [h("p", alert.summary), h("p.soft.small", explanation), whoFields()],
    (values) => change("POST", `v1/alerts/${alert.id}/${verb}`, who(values)));

export const acknowledgeUnit = (unit, open) =>
  ask(`Acknowledge ${count(open, "alert")}`, "Acknowledge all", whoFields(),
    (values) => change("POST", "v1/alerts/acknowledge", { unit, ...who(values) }));

export function silence(target) {
  const lengths = [[1800, "30 minutes"], [7200, "2 hours"], [28800, "8 hours"], [86400, "1 day"], [604800, "1 week"]];
  ask(`Silence ${target.series ?? (target.unit || "all units")}`, "Silence",
    [h("p.soft.small", "Alerts are still recorded. One that is open when the silence ends is told then."), choice("For", "duration", lengths, 7200), whoFields()],
    async (values) => {
      await change("POST", "v1/silences", { ...target, duration: Number(values.duration), ...who(values) });
      toast("Silenced.");
    });
}

export const alertButtons = (alert, inFull) => alert.status === "resolved" ? [] : [
  alert.status === "open" && button("Acknowledge", act(alert, "acknowledge", "Acknowledge", "It is yours, and climbs no further."),
    alert.tone === "pleasure" ? "button" : "button.primary"),
  button("Resolve", act(alert, "resolve", "Resolve", "It is dealt with. A return to the old level will be no news.")),
  inFull && alert.kind !== "no_data" && button("Accept as normal", act(alert, "accept", "Accept as normal", "The new level stands. A return to the old one will raise an alert.")),
  inFull && button("Silence series", () => silence({ series: alert.series })),
];

export function whereItIs(alert) {
  if (alert.status === "resolved") return [ending(alert.resolution), alert.resolved_by && ` by ${alert.resolved_by}`];
  if (alert.status === "acknowledged") return `taken by ${alert.acknowledged_by ?? "someone"}`;
  if (alert.silenced) return "silenced";
  if (alert.reached == null) return alert.notify ? "no webhook listens" : "from imported history";
  return [`${alert.escalations ? "escalated to" : "with"} ${unitName(alert.reached)}`, alert.escalates_at && [", climbs ", ago(alert.escalates_at)]];
}

export const alertList = (alerts) =>
  h("ul.alerts", alerts.map((alert) =>
    h(`li.alert.${stateOf(alert)}`, { "data-id": alert.id }, badge(stateOf(alert)),
      h("div", h("a.name", { href: seriesLink(alert.series) }, lastPart(alert.series)), h("p.soft.small", parent(alert.series))),
      h("div", h("a.what", { href: `#/alerts/${alert.id}` }, whatChanged(alert)), h("p.soft.small", "Began ", ago(alert.onset), " · ", whereItIs(alert))),
      h(".row", alertButtons(alert), h("a", { href: `#/alerts/${alert.id}`, "data-action": "details" }, "Details")))));
