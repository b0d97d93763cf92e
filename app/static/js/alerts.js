// The list of alerts, and the page of one alert.

import { actionButtons, instructions, statusText, timeline } from "./actions.js";
import { download, poll, query } from "./api.js";
import { Chart } from "./chart.js";
import { button, card, figures, fill, h } from "./dom.js";
import { ago, badge, breadcrumbs, describeChange, lastPart, parent, percent, priority, seriesLink, stateOf, withLocalTimes } from "./format.js";
import { listPage } from "./lists.js";
import { notAFaultCard } from "./not_a_fault.js";
import { deliveryTable } from "./webhooks.js";

export const alertList = (alerts) =>
  h("ul.alerts", alerts.map((alert) =>
    h(`li.alert.${stateOf(alert)}.${alert.priority}`, { "data-id": alert.id }, h(".marks", badge(stateOf(alert)), priority(alert)),
      h("div", h("a.name", { href: seriesLink(alert.series) }, lastPart(alert.series)), h("p.soft.small", parent(alert.series))),
      h("div", h("a.what", { href: `#/alerts/${alert.id}` }, describeChange(alert)), h("p.soft.small", "Began ", ago(alert.onset), " · ", statusText(alert))),
      h(".row", actionButtons(alert), h("a", { href: `#/alerts/${alert.id}`, "data-action": "details" }, "Details")))));

/** A time range that shows how these alerts began. */
export function timeRangeAround(alerts) {
  const from = Math.min(...alerts.map((a) => Date.parse(a.onset))), to = Math.max(...alerts.map((a) => Date.parse(a.detected_at)));
  const margin = Math.round(Math.max(150e3 * alerts[0].interval, 1.5 * (to - from), 1000));
  return { from: from - margin, to: to + margin };
}

export const alertsPage = (place) => listPage(place, {
  title: "Alerts", path: "v1/alerts", render: alertList,
  more: (filter) => button("Export CSV", () => download(`v1/alerts?${query({ ...filter(), format: "csv" })}`, "alerts.csv")),
});

export function alertPage({ id, parameters, signal }) {
  const head = h(".stack"), plot = h(".stack"), rest = h(".halves"), chart = new Chart(signal, parameters);
  poll(signal, `v1/alerts/${encodeURIComponent(id)}`, (alert) => {
    fill(head, h(".row.spread", h("div", breadcrumbs(parent(alert.series)), h("h1", h("a", { href: seriesLink(alert.series) }, lastPart(alert.series)), `: ${describeChange(alert)}`),
      alert.description && h("p.soft", alert.description)), h(".row", actionButtons(alert, true))),
    h("section.card", h("p", badge(stateOf(alert)), " ", priority(alert), " · ", statusText(alert), alert.incident && [" · ", h("a", { href: `#/incidents/${alert.incident}` }, "See its incident")]),
      h("p.sentence", withLocalTimes(alert.summary)), instructions([alert]),
      figures([["Began", ago(alert.onset)], ["Detected", ago(alert.detected_at)], ["step", "slope"].includes(alert.kind) && ["Probability", percent(alert.probability)], ["Escalations", alert.escalations]])));
    fill(rest, card("Timeline", timeline(alert.timeline)), card("Deliveries", deliveryTable(alert.deliveries)));
    chart.set({ alerts: [alert], limits: { [alert.magnitude > 0 ? "high" : "low"]: alert.limit } });
    if (plot.firstChild) return;
    chart.view.home("Alert", timeRangeAround([alert]));
    fill(plot, h("section.card", chart.element), notAFaultCard({ series: alert.series }, signal));
    chart.follow(alert.series);
  }, { failed: (error) => error.status < 500 && fill(head, h("p.error", error.message)) });
  return [head, plot, rest];
}
