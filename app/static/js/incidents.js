// The list of incidents, and the page of one incident.

import { actionButtons, instructions, statusText, timeline } from "./actions.js";
import { alertList, timeRangeAround } from "./alerts.js";
import { poll, query } from "./api.js";
import { button, card, figures, fill, h } from "./dom.js";
import { ago, badge, breadcrumbs, count, describeChange, formatDuration, lastPart, priority, stateOf, withLocalTimes } from "./format.js";
import { listPage } from "./lists.js";
import { notAFaultCard } from "./not_a_fault.js";
import { StackedCharts } from "./stacked_charts.js";
import { deliveryTable } from "./webhooks.js";

const STRIPS = 8, ALERTS = 12; // shown at first, and added by each "Show more"

function title({ first, series_count: size }) {
  return !first ? "Deleted series" : size > 1 ? `${lastPart(first)} and ${count(size - 1, "more series", "more series")}` : lastPart(first);
}

export const incidentList = (incidents) =>
  h("ul.alerts", incidents.map((incident) =>
    h(`li.alert.incident.${stateOf(incident)}.${incident.priority}`, { "data-id": incident.id }, h(".marks", badge(stateOf(incident)), priority(incident)),
      h("div", h("a.name", { href: `#/incidents/${incident.id}` }, title(incident)), incident.unit && h("span.soft.small", ` in ${incident.unit}`),
        h("p", withLocalTimes(incident.summary)), h("p.soft.small", "Began ", ago(incident.onset), " · ", statusText(incident))),
      h(".row", actionButtons(incident), h("a", { href: `#/incidents/${incident.id}`, "data-action": "details" }, "Details")))));

export const incidentsPage = (place) => listPage(place, { title: "Incidents", path: "v1/incidents", extra: { most_alerts: 0 }, render: incidentList });

/** One row for each series, in the order in which they moved. */
function rowsOf({ alerts, onset }) {
  const faults = alerts.filter((alert) => alert.resolution !== "recovery"), bySeries = new Map();
  for (const alert of [...faults, ...alerts.filter((alert) => alert.resolution === "recovery")]) bySeries.set(alert.series, [...bySeries.get(alert.series) ?? [], alert]);
  const predictors = [...new Set(faults.flatMap((alert) => alert.related))].filter((key) => !bySeries.has(key));
  const moved = [...bySeries].map(([key, own], i) => {
    const lag = (Date.parse(own[0].onset) - Date.parse(onset)) / 1000, when = !i ? "moved first" : lag > 0 ? `${formatDuration(lag)} later` : "at the same time";
    return { key, name: lastPart(key), alerts: own, note: h("span.soft.small", [bySeries.size > 1 && when, describeChange(own[0]), own[0].description].filter(Boolean).join(" · ")) };
  });
  return [...moved, ...predictors.map((key) => ({ key, name: lastPart(key), alerts: [], note: h("span.soft.small", "used to predict the series above") }))];
}

export function incidentPage({ id, parameters, signal }) {
  const head = h(".stack"), body = h(".stack"), moreStrips = h(".row"), list = h(".stack"), rest = h(".halves"), strips = new StackedCharts(signal, parameters);
  const shown = { strips: STRIPS, alerts: ALERTS };
  function show(incident) {
    const rows = rowsOf(incident), more = (name, all, step, noun) =>
      all > shown[name] && button(`Show more (${(all - shown[name]).toLocaleString("en")} ${noun} left)`, () => { shown[name] += step; show(incident); });
    fill(head, h(".row.spread", h("div", breadcrumbs(incident.unit), h("h1", title(incident))), h(".row", actionButtons(incident, true))),
      h("section.card", h("p", badge(stateOf(incident)), " ", priority(incident), " · ", statusText(incident)), h("p.sentence", withLocalTimes(incident.summary)), instructions(incident.alerts),
        figures([["Began", ago(incident.onset)], ["Series", incident.series_count], ["Alerts", incident.alert_count], ["Escalations", incident.escalations]])));
    if (!body.firstChild && rows.length) {
      strips.view.home("Incident", timeRangeAround(rows.slice(0, STRIPS).flatMap((row) => row.alerts.slice(0, 1))));
      fill(body, h("section.card", strips.element, moreStrips), notAFaultCard({ incident: incident.id }, signal), card("Alerts, in order of onset", list));
    }
    strips.set(rows.slice(0, shown.strips));
    const compare = () => { location.hash = `#/compare?${query({ series: rows.slice(0, STRIPS).map((row) => row.key), ...strips.view.parameters })}`; };
    fill(moreStrips, more("strips", rows.length, STRIPS, "series"), button("Compare with other series", compare));
    fill(list, alertList(incident.alerts.slice(0, shown.alerts)), h(".row", more("alerts", incident.alerts.length, 4 * ALERTS, "alerts")));
    fill(rest, card("Timeline", timeline(incident.timeline)), card("Latest messages", deliveryTable(incident.deliveries)));
  }
  poll(signal, `v1/incidents/${encodeURIComponent(id)}`, show, { failed: (error) => error.status < 500 && fill(head, h("p.error", error.message)) });
  return [head, body, rest];
}
