// Several series, one above another on one time axis.

import { fill, h } from "./dom.js";
import { formatTime, number, seriesLink, ZONE } from "./format.js";
import { colour, drawAlerts, drawLimits, drawMachineOff, followChart, onResizeOrTheme, paddedRange, plot, timeAxis, valueAxis } from "./plots.js";
import { TimeRange } from "./time_range.js";

class Strip {
  #plot; #view; #isLast; #closing = new AbortController(); #place = h(".plot", { role: "img" }); #head = h(".row"); #readout = h("span.soft.small");
  data; alerts = [];

  constructor(key, view, signal, onData) {
    const own = AbortSignal.any([signal, this.#closing.signal]);
    this.#view = view;
    this.#place.ariaLabel = `Chart of ${key}`;
    this.element = h(".strip", { "data-id": key }, h(".row.spread", this.#head, this.#readout), this.#place);
    onResizeOrTheme(own, this.#place, () => this.#build());
    own.addEventListener("abort", () => this.#plot?.destroy());
    followChart(own, view, key, view.controls, (data) => { this.data = data; onData(); },
      (error) => error.status < 500 && fill(this.#readout, h("span.error", error.message)));
  }

  set({ key, name = key, note, alerts = [] }, isLast) {
    fill(this.#head, h("a.name", { href: seriesLink(key) }, name), note);
    this.alerts = alerts;
    if (isLast === this.#isLast) return;
    this.#isLast = isLast;
    if (this.#plot) this.#build();
  }

  close() { this.#closing.abort(); }

  #read(i) {
    const d = this.data;
    if (d) this.#readout.textContent = d.value[i] == null ? (d.count ? "" : "No observations in this time") : `${formatTime(1000 * d.time[i])} · ${number(d.value[i], d.band[i])}`;
  }

  #build() {
    this.#plot?.destroy();
    const passed = () => Object.fromEntries(this.alerts.filter((a) => a.kind === "limit").map((a) => [a.magnitude > 0 ? "high" : "low", a.limit]));
    this.#plot = plot(this.#view, this.#place, {
      height: 104 + (this.#isLast ? 42 : 0), y: { range: paddedRange }, axes: [timeAxis(this.#isLast), valueAxis()],
      series: [{}, { stroke: colour("accent"), width: 1.2, points: { show: false } }],
      hooks: { draw: [(u) => { drawMachineOff(u, this.data); drawLimits(u, passed()); drawAlerts(u, this.alerts); }], setCursor: [(u) => this.#read(u.cursor.idx)] },
    });
    this.draw();
  }

  draw() {
    if (this.data) this.#plot?.setData([this.data.time, this.data.value]);
    this.#read(this.#plot?.cursor.idx);
  }
}

export class StackedCharts {
  #signal; #strips = new Map(); #list = h(".strips");

  constructor(signal, parameters) {
    [this.#signal, this.view] = [signal, new TimeRange(parameters)];
    this.element = h(".stack", this.view.controls, this.#list,
      h(".key", h("span", h("b.mark", "┊"), "onset"), h("span", h("b.mark", "▼"), "detected"), h("span", `Times are in ${ZONE}. Drag across a chart to zoom.`)));
  }

  /** From the top down: each `{key, name, note, alerts}`. */
  set(rows) {
    const old = this.#strips, isSame = JSON.stringify([...old.keys()]) === JSON.stringify(rows.map((row) => row.key));
    this.#strips = new Map(rows.map(({ key }) => [key, old.get(key) ?? new Strip(key, this.view, this.#signal, () => this.#draw())]));
    for (const [key, strip] of old) if (!this.#strips.has(key)) strip.close();
    rows.forEach((row, i) => this.#strips.get(row.key).set(row, i === rows.length - 1));
    if (!isSame) fill(this.#list, [...this.#strips.values()].map((strip) => strip.element));
    this.#draw();
  }

  #draw() {
    const times = [...this.#strips.values()].map((strip) => strip.data?.time ?? []).filter((time) => time.length);
    this.view.axis(Math.min(...times.map((time) => time[0])), times.length ? Math.max(...times.map((time) => time.at(-1))) : 0);
    for (const strip of this.#strips.values()) strip.draw();
  }
}
