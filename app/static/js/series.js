// The page of one series: chart, forecast, settings and alerts.

import { silence } from "./actions.js";
import { alertList } from "./alerts.js";
import { call, change, download, inPath, poll, query } from "./api.js";
import { Chart } from "./chart.js";
import { button, card, confirmDialog, figures, fill, form, h, table, toast } from "./dom.js";
import { forecastCard } from "./forecast.js";
import { ago, badge, breadcrumbs, count, describeChange, formatTime, lastPart, number, parent, percent, unitLink } from "./format.js";
import { notAFaultCard } from "./not_a_fault.js";
import { filterSettings, saveSettings, settingsFields } from "./settings.js";

const CYCLES = { day: "Daily", week: "Weekly", other: "Other period" };

function settingsForm(series, chart) {
  const preview = h(".stack", { "aria-live": "polite" });
  async function submit(values, wanted) {
    if (wanted === "save") {
      await saveSettings(`v1/series/${inPath(series.key)}`, values);
      chart.set({ preview: [] });
      fill(preview);
      return toast("Saved. The settings apply from the next observation.");
    }
    fill(preview, h("p.soft", "Replaying the history…"));
    const replay = (settings) => call("POST", "v1/backtests", { series: series.key, settings });
    const [now, then] = await Promise.all([replay({}), replay(filterSettings(values))]).finally(() => fill(preview));
    chart.set({ preview: then.items });
    fill(preview, h("p", `Over ${count(then.observations, "observation")} these settings would have raised `, h("b", count(then.items.length, "alert")),
      `, marked ◇ on the chart. The saved settings raise ${now.items.length}.`),
    then.items.length > 0 && table(["Began", "Change"], then.items.slice(-8).map((alert) => [formatTime(alert.onset), describeChange(alert)])));
  }
  return [form(submit, settingsFields(series), h(".row", h("button", { value: "preview" }, "Preview on history"), h("button.primary", { value: "save" }, "Save"))), preview];
}

const remove = (key) =>
  confirmDialog(`Delete ${key}?`, "Delete", h("p", "Its observations, alerts and settings are deleted too. This cannot be undone. If more observations arrive, a new series is created."), async () => {
    await change("DELETE", `v1/series/${inPath(key)}`);
    location.hash = unitLink(parent(key));
    toast("Deleted.");
  });

export function seriesPage({ id: key, parameters, signal }) {
  const chart = new Chart(signal, parameters), about = h("p.soft"), state = h("span"), numbers = h("div"), alerts = h(".stack"), settings = h(".stack"), suppressed = h(".stack");
  const body = h(".stack", { hidden: true }, h("section.card", numbers, chart.element),
    h(".halves", forecastCard(key, chart), card("Settings", settings)), notAFaultCard({ series: key }, signal), card("Alerts", alerts), card("Changes that raised no alert", suppressed));
  const problem = h("p.error");
  poll(signal, `v1/series/${inPath(key)}`, (series) => {
    const { probabilities: p, indices } = series;
    body.hidden = false;
    fill(problem);
    fill(state, badge(series.state), series.is_off && h("span.soft.small", " Its machine is off, so it is not monitored."));
    fill(about, series.settings.description);
    chart.set({ limits: { high: series.settings.high, low: series.settings.low } });
    fill(numbers, figures([
      ["Last value", [number(series.last_value, series.band), series.settings.units && ` ${series.settings.units}`]],
      series.level != null && ["Level", number(series.level, series.band)], series.band != null && ["Noise", `± ${number(series.band, 10 * series.band)}`],
      p && ["Changing", percent(p.step + p.slope)], ["Cycle", CYCLES[series.cycle] ?? "None"], series.learning < 1 && ["Learning", percent(series.learning)],
      indices && ["Productivity", percent(indices.productivity)], indices && ["Performance", percent(indices.performance)],
      series.last_time && ["Last observation", ago(series.last_time)],
    ]));
    if (!settings.firstChild) fill(settings, settingsForm(series, chart));
  }, { failed: (error) => error.status < 500 && fill(problem, error.message) });
  poll(signal, `v1/alerts?${query({ series: key, limit: 200 })}`, ({ items }) => {
    chart.set({ alerts: items });
    fill(alerts, items.length ? alertList(items.slice(0, 20)) : h("p.soft", "This series has no alerts."));
  });
  poll(signal, `v1/untold?${query({ series: key, limit: 10 })}`, ({ items }) =>
    fill(suppressed, items.length ? table(["Began", "Change", "Reason"], items.map((change) => [formatTime(change.onset), describeChange(change), change.explanation]))
      : h("p.soft", "There are no recent ones.")), { failed: () => {} });
  chart.follow(key);
  return [
    h(".row.spread", h("div", breadcrumbs(parent(key)), h("h1", lastPart(key), " ", state), about),
      h(".row", button("Compare", () => { location.hash = `#/compare?${query({ series: key, ...chart.view.parameters })}`; }), button("Silence", () => silence({ series: key })),
        button("Export CSV", () => download(`v1/observations?${query({ series: key, format: "csv" })}`, "observations.csv")), button("Delete", () => remove(key)))),
    problem, body,
  ];
}
