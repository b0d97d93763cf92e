import { change, query } from "./api.js";
import { choice, field, figures, fill, form, h, table } from "./dom.js";
import { unitLink } from "./words.js";

let offered = null;

/** Take a file that was dropped anywhere on the page. */
export function offer(file) {
  offered = file;
  if (location.hash === "#/import") dispatchEvent(new Event("offer"));
  else location.hash = "#/import";
}

const report = (name, unit, { accepted, rejected, rejected_count = rejected.length, missing = 0, notes = [] }) => [
  h("h2", name),
  figures([["Accepted", accepted.toLocaleString("en")], ["Rejected", rejected_count, rejected_count && "open"], ["Missing", missing]]),
  notes.map((note) => h("p.soft", `Note: ${note}.`)),
  rejected.length > 0 && table(["Row", "Why it was rejected"], rejected.slice(0, 50).map((row) => [row.index, row.detail])),
  accepted > 0 && h("p", h("a", { href: unitLink(unit) }, "See the series")),
];

export function importPage({ signal }) {
  let file;
  const result = h(".stack", { "aria-live": "polite" }), chosen = h("b", "Drop a CSV, TSV, Excel or JSON file here");
  const picker = h("input", { type: "file", "aria-label": "File", onchange: () => take(picker.files[0]) });
  async function submit(options) {
    if (!file) throw new Error("Choose a file first.");
    fill(result, h("p.soft", "Reading…"));
    try {
      fill(result, report(file.name, options.unit, await change("POST", `v1/observations?${query({ ...options, notify: false })}`, file)));
    } catch (error) {
      fill(result, error.problem?.rejected && report(file.name, options.unit, error.problem));
      throw error;
    }
  }
  const upload = form(submit, h("label.drop", chosen, picker),
    h(".fields", field("Put under the unit", { name: "unit" }), field("Name a lone series", { name: "series" }), field("Zone of its times", { name: "timezone", placeholder: "UTC" }),
      choice("Dates", "date_order", [["", "as the file shows"], ["dmy", "day first"], ["mdy", "month first"], ["ymd", "year first"]]),
      choice("Decimal mark", "decimal", [["", "as the file shows"], "point", "comma"]), field("Column that names series", { name: "series_column", placeholder: "as the file shows" }), field("Encoding", { name: "encoding", placeholder: "as the file shows" })),
    h(".row", h("button.primary", "Import")));
  // The options come first, since a wrong zone cannot be taken back.
  function take(given) {
    [file, offered] = [given ?? file, null];
    if (file) chosen.textContent = file.name;
  }
  addEventListener("offer", () => take(offered), { signal });
  take(offered);
  return h("section.card.narrow", h("h1", "Import history"), h("p.soft", "Its alerts are recorded, and nobody is paged."), upload, result);
}
