// The first page: open incidents, the unit tree and a tile for each series.

import { acknowledgeUnit, silence } from "./actions.js";
import { call, inPath, poll, query } from "./api.js";
import { button, card, confirmDialog, figures, fill, h } from "./dom.js";
import { badge, breadcrumbs, count, lastPart, number, parent, seriesLink, STATES } from "./format.js";
import { incidentList } from "./incidents.js";
import { saveSettings, settingsFields } from "./settings.js";
import { unitTree } from "./tree.js";

const PAGE = 48;

/** Noise is given only half the height, so that a quiet series looks quiet. */
function sparkline({ spark: values, band }) {
  const low = Math.min(...values), high = Math.max(...values), range = Math.max(high - low, 10 * band) || 1;
  const points = values.map((v, i) => `${(100 * i) / (values.length - 1 || 1)},${15 - (30 * (v - (low + high) / 2)) / range}`);
  return h("svg.spark", { viewBox: "0 0 100 30", preserveAspectRatio: "none", "aria-hidden": "true" }, h("polyline", { points: points.join(" ") }));
}

const tile = (series) =>
  h(`a.tile.${series.state}`, { href: seriesLink(series.key), title: series.key },
    h("span.soft.small", parent(series.key) || "\u00a0"), h("span", lastPart(series.key)),
    h(".row.spread", h("span.value", number(series.spark.at(-1) ?? series.last_value, series.band), series.settings.units && h("span.soft.small", ` ${series.settings.units}`)),
      series.state !== "normal" ? badge(series.state) : h("span.soft.small", series.is_off ? "Off" : series.learning < 1 && "Learning")),
    sparkline(series));

function seriesCard(unit, signal) {
  const tiles = h(".tiles"), pager = h(".row"), cursors = [];
  let typing;
  const search = h("input", { type: "search", placeholder: "Search series", "aria-label": "Search series", maxlength: 200,
    oninput: () => { cursors.length = 0; clearTimeout(typing); typing = setTimeout(again, 150); } });
  const path = () => `v1/series?${query({ unit, search: search.value, spark: true, order: "attention", limit: PAGE, cursor: cursors.at(-1) })}`;
  const again = poll(signal, path, ({ items, next }) => {
    fill(tiles, items.length ? items.map(tile) : h("p.soft", "No series matches."));
    fill(pager, cursors.length > 0 && button("Previous", () => { cursors.pop(); again(); }),
      next && button("Next", () => { cursors.push(next); again(); }));
  });
  return h("section.card", h(".row.spread", h("h2", "Series"), search), tiles, pager);
}

function indicesCard(unit, signal) {
  const body = h(".stack.indices"), section = card("Performance indices", body,
    h("p.soft.small", "Productivity is the current level divided by the capability. Latency is the capability divided by the potentiality. Performance is their product. Capability and potentiality are settings."));
  section.hidden = true;
  poll(signal, `v1/indices?${query({ unit })}`, ({ units }) => {
    const shown = units.filter((each) => each.unit === unit || parent(each.unit) === unit).slice(0, 12);
    section.hidden = !shown.length;
    fill(body, shown.map((u) => h("div", h("b", lastPart(u.unit) || "All units"),
      figures(["Productivity", "Latency", "Performance"].map((name) => [name, `${Math.round(100 * u[name.toLowerCase()])}%`])))));
  }, { every: 10000 });
  return section;
}

function emptyState() {
  const url = new URL("v1/observations", location.href), key = localStorage.getItem("key") ? ' -H "Authorization: Bearer $KEY"' : "";
  return h("section.card.narrow", h("h1", "No data yet"),
    h("p.soft", "Post an observation and its series appears here. There is nothing to set up first."),
    h("pre", `curl ${url}${key} -d '{"series": "plant/kiln/temperature", "value": 851.2}'`),
    h("p.soft", "Or drop a CSV or Excel file on this page, or ", h("a", { href: "#/import" }, "choose one"), "."));
}

async function editUnit(unit) {
  const path = `v1/units/${inPath(unit)}`;
  confirmDialog(`Settings of ${unit || "all units"}`, "Save", settingsFields(await call("GET", path)), (values) => saveSettings(path, values));
}

export function overviewPage({ parameters, signal }) {
  const page = h(".stack"), summary = h(".row.spread"), attention = h("section.card");
  let layout;
  poll(signal, `v1/overview?${query({ unit: parameters.unit })}`, ({ unit, incidents, incident_counts: counts, caller }) => {
    if (!unit.series && !parameters.unit) {
      layout = null;
      return fill(page, emptyState());
    }
    const { open, silenced, acknowledged, pleasure } = counts, total = open + silenced + acknowledged + pleasure;
    const state = ["open", "silenced", "acknowledged"].find((name) => counts[name]) ?? "normal";
    const headline = open ? `${count(open, "incident")} ${open === 1 ? "needs" : "need"} attention` : silenced ? `${count(silenced, "incident")} silenced` : acknowledged ? "All incidents are acknowledged" : "No open incidents";
    fill(summary, h("div", unit.path && breadcrumbs(unit.path), h(`h1.headline.${state}`, `${STATES[state][0]} ${headline}`)),
      figures([["Open", open, open && "open"], silenced > 0 && ["Silenced", silenced], ["Acknowledged", acknowledged, acknowledged && "acknowledged"],
        ["Good news", pleasure, pleasure && "pleasure"], ["Series", unit.series.toLocaleString("en")]]));
    attention.hidden = !total;
    fill(attention, h(".row.spread", h("h2", "Incidents"), h(".row",
      total > incidents.length && h("a", { href: `#/incidents?${query({ unit: unit.path })}` }, `See all ${total}`),
      open > 1 && button("Acknowledge all", () => acknowledgeUnit(unit.path, open), "button.quiet"))), incidentList(incidents));
    if (layout) return;
    layout = h(".room",
      h("aside.stack", card("Units", unitTree(caller.unit, unit.path, signal),
        h(".row", button("Settings", () => editUnit(unit.path)), button("Silence", () => silence({ unit: unit.path })),
          h("a", { href: `#/report?${query({ unit: unit.path })}` }, "Report"))), indicesCard(unit.path, signal)),
      h(".stack", attention, seriesCard(unit.path, signal)));
    fill(page, summary, layout);
  }, { failed: (error) => error.status < 500 && fill(page, h("p.error", error.message)) });
  return page;
}
