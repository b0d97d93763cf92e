// A series' chart: observations, the filter's level and band, alert markers and a forecast,
// with the probability of a change below. Each zoom fetches data again, downsampled to the chart's width.

import { h } from "./dom.js";
import { count, formatTime, number, percent, ZONE } from "./format.js";
import { AXIS_WIDTH, axisStyle, colour, drawAlerts, drawLimits, drawMachineOff, followChart, onResizeOrTheme, paddedRange, plot, seconds, timeAxis, valueAxis } from "./plots.js";
import { LATEST_COUNT, TimeRange } from "./time_range.js";

const KEYS = [["", "•", "observation"], [".level", "━", "level and band"], [".transient", "○", "transient"], [".mark", "┊", "onset"], [".mark", "▼", "detected"]];

export class Chart {
  #signal; #upper; #lower; #data; #extras = { alerts: [], preview: [], fan: [], limits: {} };
  #plots = h(".plot", { role: "img", "aria-label": "Observations, the filter's level, and the probability of a change" });
  #readout = h("span.soft.small"); #off = h("span", { hidden: true }, h("b", "▒"), "machine off");

  constructor(signal, parameters) {
    [this.#signal, this.view] = [signal, new TimeRange(parameters)];
    this.element = h(".stack", this.view.controls, this.#readout, this.#plots,
      h(".key", KEYS.map(([name, sign, text]) => h("span", h(`b${name}`, sign), text)), this.#off, h("span", `Times are in ${ZONE}. Drag across the chart to zoom.`)));
    onResizeOrTheme(signal, this.#plots, () => this.#build());
    signal.addEventListener("abort", () => { this.#upper?.destroy(); this.#lower?.destroy(); });
  }

  follow(series) {
    followChart(this.#signal, this.view, series, this.#plots, (data) => { this.#data = data; this.#draw(); });
  }

  set(extras) {
    Object.assign(this.#extras, extras);
    this.#draw();
  }

  show(span) {
    this.view.show(span);
  }

  #drawMarkers(u) {
    drawMachineOff(u, this.#data);
    drawLimits(u, this.#extras.limits);
    drawAlerts(u, this.#extras.alerts);
    drawAlerts(u, this.#extras.preview, "◇");
  }

  #showReadout(i) {
    const d = this.#data;
    this.#readout.textContent = d.value[i] == null
      ? `${count(d.count, "observation")}${d.rate ? ", as a rate per second" : ""}${d.count > d.drawn ? "; the minimum and maximum of each pixel are drawn" : ""}`
      : `${formatTime(1000 * d.time[i])} · value ${number(d.value[i], d.band[i])} · ${d.off[i] ? "machine off" : `level ${number(d.level[i], d.band[i])} · change ${percent(d.change[i] ?? 0)}`}`;
  }

  /** The data's own range, and a limit too if it is near enough not to flatten the data. */
  #range(u, low, high) {
    const near = Object.values(this.#extras.limits).filter((x) => x != null && low != null && Math.abs(x - (low + high) / 2) < 2.5 * (high - low));
    return near.length ? paddedRange(u, Math.min(low, ...near), Math.max(high, ...near)) : paddedRange(u, low, high);
  }

  #build() {
    this.#upper?.destroy();
    this.#lower?.destroy();
    const bare = { points: { show: false } }, edge = { ...bare, stroke: "transparent", width: 1 };
    this.#upper = plot(this.view, this.#plots, {
      height: this.#plots.clientWidth < 600 ? 240 : 340, y: { range: (...all) => this.#range(...all) }, axes: [timeAxis(false), { ...valueAxis(), space: 36 }],
      series: [{}, edge, edge,
        { stroke: colour("points", "aa"), width: 0.7, points: { show: () => this.#data?.drawn <= LATEST_COUNT, size: 3, width: 0, fill: colour("points") } },
        { ...bare, stroke: colour("accent"), width: 2 },
        { paths: () => null, points: { show: true, size: 10, width: 1.5, stroke: colour("acknowledged"), fill: "transparent" } },
        edge, edge, { ...bare, stroke: colour("fan"), width: 2, dash: [6, 4] }],
      bands: [{ series: [1, 2], fill: colour("accent", "22") }, { series: [6, 7], fill: colour("fan", "38") }],
      hooks: { draw: [(u) => this.#drawMarkers(u)], setCursor: [(u) => this.#data && this.#showReadout(u.cursor.idx)] },
    });
    this.#lower = plot(this.view, this.#plots, {
      height: 128, y: { range: [0, 1] }, axes: [timeAxis(true), { ...axisStyle(), size: AXIS_WIDTH, splits: [0, 0.5, 1], values: ["0", "Change", "100%"] }],
      series: [{}, { ...bare, stroke: colour("open"), fill: colour("open", "33"), width: 1.2 }],
    });
    this.#draw();
  }

  #draw() {
    const d = this.#data;
    if (!d || !this.#upper) return;
    const fan = this.view.span.from == null ? this.#extras.fan.filter((step) => seconds(step.time) > d.time.at(-1)) : [];
    const time = [...d.time, ...fan.map((step) => seconds(step.time))], past = (column) => [...column, ...fan.map(() => null)];
    const ahead = (name) => [...d.time.map(() => null), ...fan.map((step) => step[name])];
    // While the filter is still learning, its band is so wide that it would flatten the data. Hide it.
    const known = d.value.filter((value) => value != null).sort((a, b) => a - b), reach = known.at(-1) - known[0];
    const band = (sign) => d.level.map((level, i) => (level == null || 2 * d.band[i] > reach ? null : level + sign * 2 * d.band[i]));
    this.view.axis(time[0], time.at(-1));
    this.#upper.setData([time, past(band(1)), past(band(-1)), past(d.value), past(d.level),
      past(d.value.map((value, i) => (d.transient[i] > 0.5 && !d.change.slice(i, i + 3).some((p) => p > 0.5) ? value : null))), ahead("upper"), ahead("lower"), ahead("mean")]);
    this.#lower.setData([time, past(d.change)]);
    this.#off.hidden = !d.off.includes(true);
    this.#showReadout(this.#upper.cursor.idx);
  }
}
