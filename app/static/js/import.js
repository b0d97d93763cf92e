// The page that previews and imports a file.

import { call, change, query } from "./api.js";
import { choice, field, figures, fill, form, h, table } from "./dom.js";
import { count, number, unitLink } from "./format.js";

let droppedFile = null;

/** Open the import page with a file that was dropped anywhere on the page. */
export function importDroppedFile(file) {
  droppedFile = file;
  if (location.hash === "#/import") dispatchEvent(new Event("offer"));
  else location.hash = "#/import";
}

const MAX_SERIES = 200;
// Times are shown as they will be stored (UTC, year first), so that a wrong zone or date order is easy to see.
const utc = (time) => time.replace("T", " ").replace(/(\.\d+)?Z$/, "");

const outcome = (taken, { accepted, rejected, rejected_count = rejected.length, missing = 0, series_count }) =>
  figures([series_count != null && ["Series", series_count.toLocaleString("en")], [taken, accepted.toLocaleString("en")],
    ["Rejected", rejected_count.toLocaleString("en"), rejected_count && "open"], ["Missing", missing.toLocaleString("en")]]);

const notesAndRejections = ({ rejected, notes = [] }) => [
  notes.map((note) => h("p.soft", `Note: ${note}.`)),
  rejected.length > 0 && table(["Row", "Why it was rejected"], rejected.slice(0, 50).map((row) => [row.index, row.detail])),
];

const seriesTable = ({ series, series_count }) => [
  table(["Series", "Count", "From and to (UTC)", "First values"], series.slice(0, MAX_SERIES).map((own) => [
    [h("b", own.key), own.exists && h("div.badge.acknowledged", "◆ Exists")], own.count.toLocaleString("en"),
    [h("div", utc(own.first)), h("div", utc(own.last))], own.values.map(({ value }) => number(value, value / 1e4)).join("; ")])),
  series_count > MAX_SERIES && h("p.soft", `And ${count(series_count - MAX_SERIES, "more series", "more series")}.`),
];

const preview = (name, answer) => [
  h("h2", `Preview of ${name}: nothing is stored yet`), outcome("Observations", answer),
  answer.warnings.map((warning) => h("p.error", `Warning: ${warning}.`)), answer.accepted > 0 && seriesTable(answer), notesAndRejections(answer),
];

const imported = (name, unit, answer) => [
  h("h2", `${name} was imported`), outcome("Accepted", answer), notesAndRejections(answer), h("p", h("a", { href: unitLink(unit) }, "See the series")),
];

export function importPage({ signal }) {
  let file, previewed, latestRequest = 0;
  const result = h(".stack", { "aria-live": "polite" }), chosen = h("b", "Drop a CSV, TSV, Excel, Parquet or JSON file here");
  const picker = h("input", { type: "file", "aria-label": "File", onchange: () => selectFile(picker.files[0]) }), go = h("button.primary");

  // Only the previewed options can be imported, because an import with a wrong zone or name cannot be undone.
  function show(path, ...content) {
    [previewed, go.disabled, go.textContent] = [path, false, path ? "Import" : "Preview the import"];
    fill(result, ...content);
    return ++latestRequest;
  }
  async function submit(options) {
    if (!file) throw new Error("Choose a file first.");
    const { name } = file, path = `v1/observations?${query({ ...options, notify: false })}`, isConfirmed = path === previewed;
    const thisRequest = show(null, h("p.soft", isConfirmed ? "Importing…" : "Reading…"));
    go.disabled = true;
    try {
      const answer = await (isConfirmed ? change("POST", path, file) : call("POST", `${path}&dry_run=true`, file));
      if (isConfirmed) show(null, imported(name, options.unit, answer));
      else if (thisRequest === latestRequest) show(answer.accepted > 0 && path, preview(name, answer));
    } catch (error) {
      if (thisRequest !== latestRequest && !isConfirmed) return;
      show(null, error.problem?.rejected && [h("h2", name), notesAndRejections(error.problem)]);
      throw error;
    }
  }
  function previewAgain() {
    show(null);
    if (file && upload.isConnected) upload.requestSubmit();
  }

  const asShown = { placeholder: "detect from the file" };
  const fields = h(".fields", { oninput: () => show(null), onchange: previewAgain },
    field("Put under the unit", { name: "unit" }), field("Series name, if the file has one series", { name: "series" }), field("Time zone of the file", { name: "timezone", placeholder: "UTC" }),
    choice("Dates", "date_order", [["", "detect from the file"], ["dmy", "day first"], ["mdy", "month first"], ["ymd", "year first"]]),
    choice("Decimal mark", "decimal", [["", "detect from the file"], "point", "comma"]), field("Time column", { name: "time_column", ...asShown }),
    field("Series name column", { name: "series_column", ...asShown }), field("Sheet", { name: "sheet", placeholder: "the first with data" }), field("Encoding", { name: "encoding", ...asShown }));
  const upload = form(submit, h("label.drop", chosen, picker), fields, result, h(".row", go));
  function selectFile(given) {
    [file, droppedFile] = [given ?? file, null];
    if (file) chosen.textContent = file.name;
    show(null);
    setTimeout(previewAgain); // once the page is in the document
  }
  addEventListener("offer", () => selectFile(droppedFile), { signal });
  selectFile(droppedFile);
  return h("section.card.narrow", h("h1", "Import history"), h("p.soft", "You see a preview first. Alerts in imported history are recorded, but nobody is notified."), upload);
}
