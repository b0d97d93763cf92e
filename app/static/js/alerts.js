import { alertButtons, alertList, ending, whereItIs } from "./actions.js";
import { download, poll, query } from "./api.js";
import { Chart } from "./chart.js";
import { button, card, figures, fill, h, table } from "./dom.js";
import { deliveryTable } from "./webhooks.js";
import { ago, badge, crumbs, lastPart, moment, parent, percent, seriesLink, stateOf, unitName, whatChanged } from "./words.js";

const TABS = { unresolved: "Unresolved", open: "Open", acknowledged: "Acknowledged", resolved: "Resolved", all: "All" };

export function alertsPage({ parameters: { unit, status = "unresolved" }, signal }) {
  const list = h(".stack"), cursors = [], filter = { unit, status: status === "all" ? null : status };
  const again = poll(signal, () => `v1/alerts?${query({ ...filter, limit: 50, cursor: cursors.at(-1) })}`, ({ items, next }) =>
    fill(list, items.length ? alertList(items) : h("p.soft", "There are none."),
      h(".row", cursors.length > 0 && button("Newer", () => { cursors.pop(); again(); }), next && button("Older", () => { cursors.push(next); again(); }))),
  { failed: (error) => error.status < 500 && fill(list, h("p.error", error.message)) });
  const tabs = Object.entries(TABS).map(([value, label]) =>
    h("button", { "aria-pressed": String(value === status), onclick: () => (location.hash = `#/alerts?${query({ unit, status: value })}`) }, label));
  return [
    h("div", unit && crumbs(unit), h("h1", "Alerts")),
    h("section.card", h(".row.spread", h(".row", tabs),
      button("Export CSV", () => download(`v1/alerts?${query({ ...filter, format: "csv" })}`, "alerts.csv"))), list),
  ];
}

function happened({ event, note }) {
  if (event === "notified") return `Told ${unitName(note)}`;
  if (event === "escalated") return `Nobody took it: climbed to ${unitName(note)}`;
  return [ending(event) ?? event[0].toUpperCase() + event.slice(1), note && h("p.soft", note)];
}

export function alertPage({ id, signal }) {
  const head = h(".stack"), plot = h("section.card"), rest = h(".halves"), chart = new Chart(signal);
  let latest;
  plot.hidden = true;
  poll(signal, `v1/alerts/${encodeURIComponent(id)}`, (alert) => {
    fill(head, h(".row.spread", h("div", crumbs(parent(alert.series)), h("h1", h("a", { href: seriesLink(alert.series) }, lastPart(alert.series)), `: ${whatChanged(alert)}`)),
      h(".row", alertButtons(alert, true))),
    h("section.card", h("p", badge(stateOf(alert)), " · ", whereItIs(alert)), h("p", alert.summary),
      figures([["Began", ago(alert.onset)], ["Detected", ago(alert.detected_at)], ["step", "slope"].includes(alert.kind) && ["Probability", percent(alert.probability)], ["Escalations", alert.escalations]])));
    fill(rest, card("Timeline", table(["When", "What", "Who"], alert.timeline.map((e) => [moment(e.at), happened(e), e.by]))),
      card("Deliveries", deliveryTable(alert.deliveries)));
    chart.set({ alerts: [alert] });
    if (!latest) {
      const margin = Math.max(150e3 * alert.interval, 3 * (Date.parse(alert.detected_at) - Date.parse(alert.onset)), 1000);
      chart.follow(alert.series, { from: Date.parse(alert.onset) - margin, to: Date.parse(alert.detected_at) + margin });
      fill(plot, chart.element).hidden = false;
    }
    latest = alert;
  }, { failed: (error) => error.status < 500 && fill(head, h("p.error", error.message)) });
  return [head, plot, rest];
}
