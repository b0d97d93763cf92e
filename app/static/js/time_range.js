// The time range that a page's charts show, with its buttons, gestures and URL parameters.

import { updateAddress } from "./api.js";
import { confirmDialog, field, fill, h } from "./dom.js";
import { localInput, ZONE } from "./format.js";

export const LATEST_COUNT = 600;
const RANGES = {
  latest: ["Latest", { last: LATEST_COUNT }],
  shift: ["Shift", { seconds: 8 * 3600 }, "The last 8 hours of data"],
  day: ["Day", { seconds: 86400 }, "The last 24 hours of data"],
  week: ["Week", { seconds: 7 * 86400 }, "The last 7 days of data"],
  all: ["All", {}],
};
const timeOf = (ms) => new Date(Math.min(Math.max(ms, -62135e9), 253401e9)).toISOString();
const rangeOf = (span) => Object.keys(RANGES).find((name) => JSON.stringify(RANGES[name][1]) === JSON.stringify(span));

function fromUrl({ from, to, range }) {
  const span = { from: Date.parse(from), to: Date.parse(to) };
  return span.from < span.to ? span : Object.hasOwn(RANGES, range ?? "") ? RANGES[range][1] : null;
}

export class TimeRange extends EventTarget {
  #home; #isChosen; shown = [];
  controls = h(".row");

  constructor(parameters = {}) {
    super();
    this.#isChosen = Boolean(fromUrl(parameters));
    this.span = fromUrl(parameters) ?? RANGES.latest[1];
    this.#showControls();
  }

  /** Set the initial range, unless the URL or the user has chosen one. A button returns to it. */
  home(label, span) {
    this.#home = [label, span];
    if (!this.#isChosen) this.span = span;
    this.#showControls();
  }

  show(span) {
    [this.span, this.#isChosen] = [span, true];
    updateAddress(this.parameters);
    this.#showControls();
    this.dispatchEvent(new Event("change"));
  }

  get parameters() {
    const { from, to } = this.query;
    return { from, to, range: rangeOf(this.span) };
  }

  /** The parameters for /v1/chart. */
  get query() {
    const { from, to, last, seconds } = this.span;
    return from == null ? { last, seconds } : { from: timeOf(from), to: timeOf(to) };
  }

  /** The axis, in seconds, for data that runs from `first` to `last`. */
  axis(first, last) {
    const { from, to, seconds } = this.span;
    const [start, end] = from != null ? [from / 1000, to / 1000] : [seconds ? last - seconds : first, last];
    this.shown = start < end ? [start, end] : [(end || 0) - 1, (end || 0) + 1];
    return this.shown;
  }

  /** Zoom or pan. `left` and `right` are fractions of the current range. */
  #zoom(left, right) {
    const [start, end] = this.shown.map((seconds) => 1000 * seconds), from = Math.floor(start + left * (end - start));
    if (Number.isFinite(from + right)) this.show({ from, to: Math.max(Math.ceil(start + right * (end - start)), from + 2) });
  }

  #askDates() {
    const [from, to] = this.shown.map((seconds) => localInput(1000 * seconds));
    confirmDialog("Show these dates", "Show", [field("From", { name: "from", type: "datetime-local", value: from, required: true }),
      field("To", { name: "to", type: "datetime-local", value: to, required: true }), h("p.soft.small", `In ${ZONE}.`)], (values) => {
      const span = fromUrl(values);
      if (!span) throw new Error("“From” must be before “To”.");
      this.show(span);
    });
  }

  #showControls() {
    const preset = ([label, span, title]) =>
      h("button", { title, "aria-pressed": String(JSON.stringify(span) === JSON.stringify(this.span)), onclick: () => this.show(span) }, label);
    const mover = (sign, label, left, right) => h("button", { "aria-label": label, title: label, onclick: () => this.#zoom(left, right) }, sign);
    fill(this.controls, this.#home && preset(this.#home), Object.values(RANGES).map(preset), h("button", { onclick: () => this.#askDates() }, "Dates…"),
      h(".row", mover("←", "Earlier", -0.5, 0.5), mover("+", "Zoom in", 0.3, 0.7), mover("−", "Zoom out", -0.75, 1.75), mover("→", "Later", 0.5, 1.5)));
  }

  /** A drag across a plot zooms to it, by mouse or finger; two fingers pinch. */
  listen(plot) {
    const box = h(".selection", { hidden: true }), pointers = new Map();
    const share = (event) => {
      const { left, width } = plot.getBoundingClientRect();
      return Math.min(Math.max((event.clientX - left) / width, 0), 1);
    };
    const clear = () => { pointers.clear(); box.hidden = true; };
    plot.append(box);
    plot.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      plot.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, [share(event), share(event)]);
    });
    plot.addEventListener("pointermove", (event) => {
      const drag = pointers.get(event.pointerId);
      if (!drag) return;
      drag[1] = share(event);
      box.hidden = pointers.size > 1;
      Object.assign(box.style, { left: `${100 * Math.min(...drag)}%`, width: `${100 * Math.abs(drag[1] - drag[0])}%` });
    });
    plot.addEventListener("pointercancel", clear);
    plot.addEventListener("pointerup", () => {
      const [one, two] = pointers.values();
      clear();
      if (two) { // what was under each finger stays under it
        const scale = (two[0] - one[0]) / (two[1] - one[1]), left = one[0] - scale * one[1];
        if (scale > 0) this.#zoom(left, left + scale);
      } else if (one && Math.abs(one[1] - one[0]) * plot.clientWidth > 6) this.#zoom(Math.min(...one), Math.max(...one));
    });
  }
}
