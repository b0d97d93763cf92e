// A series' chart: observations, the filter's level and band, marks, a forecast's fan, and the
// probability of a change beneath. Zooming asks the service again, which thins to the pixels.

import { POLL_EVERY, poll, query } from "./api.js";
import { fill, h } from "./dom.js";
import { count, moment, number, percent } from "./words.js";

const LATEST = 600, AXIS = 76, SECONDS = (time) => Date.parse(time) / 1000;
const colour = (name, alpha = "") => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim() + alpha;
const timeOf = (ms) => new Date(Math.min(Math.max(ms, -62135e9), 253401e9)).toISOString();

export class Chart {
  #signal; #again; #upper; #lower; #data; #span = { last: LATEST }; #alerts = []; #trial = []; #fan = [];
  #plots = h(".plot", { role: "img", "aria-label": "Observations, the filter's level, and the probability of a change" });
  #controls = h(".row"); #readout = h("span.soft.small");

  constructor(signal) {
    this.#signal = signal;
    const keys = [["", "•", "observation"], [".level", "━", "level and band"], [".transient", "○", "transient"], [".mark", "┊", "onset"], [".mark", "▼", "detected"]];
    this.element = h(".stack", h(".row.spread", this.#controls, this.#readout), this.#plots,
      h(".key", keys.map(([name, sign, text]) => h("span", h(`b${name}`, sign), text)), h("span", "Drag across the chart to zoom.")));
    const observer = new ResizeObserver(() => this.#plots.clientWidth !== this.#upper?.width && this.#build());
    observer.observe(this.#plots);
    addEventListener("theme", () => this.#build(), { signal });
    signal.addEventListener("abort", () => { observer.disconnect(); this.#upper?.destroy(); this.#lower?.destroy(); });
  }

  follow(series, span) {
    this.#span = span ?? this.#span;
    const path = () => {
      const { from, to, last } = this.#span, width = Math.max(this.#plots.clientWidth, 300);
      return `v1/chart?${query({ series, last, from: from && timeOf(from), to: to && timeOf(to), width })}`;
    };
    const every = () => POLL_EVERY * (this.#data?.count > 50000 ? 15 : 1);
    this.#again = poll(this.#signal, path, (data) => { this.#data = data; this.#draw(); }, { every });
    this.#showControls();
  }

  set({ alerts = this.#alerts, trial = this.#trial, fan = this.#fan }) {
    [this.#alerts, this.#trial, this.#fan] = [alerts, trial, fan];
    this.#draw();
  }

  show(span) {
    this.#span = span;
    this.#showControls();
    this.#again();
  }

  #move(shift, scale) {
    const { from = 1000 * this.#data.time[0], to = 1000 * this.#data.time.at(-1) } = this.#span;
    const middle = (from + to) / 2 + shift * (to - from), half = Math.max((scale * (to - from)) / 2, 1);
    if (Number.isFinite(middle)) this.show({ from: middle - half, to: middle + half });
  }

  #showControls() {
    const { from, last } = this.#span;
    const preset = (label, span, isOn) => h("button", { "aria-pressed": String(isOn), onclick: () => this.show(span) }, label);
    const mover = (sign, label, shift, scale) => h("button", { "aria-label": label, title: label, onclick: () => this.#move(shift, scale) }, sign);
    fill(this.#controls, preset("Latest", { last: LATEST }, Boolean(last)), preset("All", {}, !last && from == null),
      mover("←", "Earlier", -0.5, 1), mover("+", "Zoom in", 0, 0.4), mover("−", "Zoom out", 0, 2.5), mover("→", "Later", 0.5, 1));
  }

  #marks(u) {
    const { ctx, bbox } = u, ratio = devicePixelRatio;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, 0, bbox.width, bbox.top + bbox.height);
    ctx.clip();
    ctx.lineWidth = 1.2 * ratio;
    ctx.font = `${11 * ratio}px sans-serif`;
    ctx.textAlign = "center";
    ctx.textBaseline = "bottom";
    for (const [alerts, sign] of [[this.#alerts, "▼"], [this.#trial, "◇"]]) {
      for (const alert of alerts) {
        const x = u.valToPos(SECONDS(alert.onset), "x", true);
        ctx.strokeStyle = ctx.fillStyle = colour(sign === "◇" ? "fan" : alert.tone === "pleasure" ? "pleasure" : "open");
        ctx.setLineDash([4 * ratio, 4 * ratio]);
        ctx.beginPath();
        ctx.moveTo(x, bbox.top);
        ctx.lineTo(x, bbox.top + bbox.height);
        ctx.stroke();
        ctx.fillText(sign, u.valToPos(SECONDS(alert.detected_at), "x", true), bbox.top + (sign === "◇" ? 14 * ratio : 0));
      }
    }
    ctx.restore();
  }

  #read(i) {
    const d = this.#data;
    this.#readout.textContent = i == null || i >= d.time.length
      ? `${count(d.count, "observation")}${d.rate ? ", as a rate per second" : ""}${d.count > d.time.length ? "; each pixel's extremes are drawn" : ""}`
      : `${moment(1000 * d.time[i])} · value ${number(d.value[i], d.band[i])} · level ${number(d.level[i], d.band[i])} · change ${percent(d.change[i] ?? 0)}`;
  }

  #build() {
    const width = this.#plots.clientWidth;
    if (!width || this.#signal.aborted) return;
    this.#upper?.destroy();
    this.#lower?.destroy();
    const axis = { stroke: colour("soft"), font: "12px Inter, system-ui, sans-serif", grid: { stroke: colour("line", "99"), width: 1 }, ticks: { show: false } };
    const bare = { points: { show: false } }, edge = { ...bare, stroke: "transparent", width: 1 };
    const zoom = (u) => {
      const { left, width: wide } = u.select;
      if (wide > 4) this.show({ from: 1000 * u.posToVal(left, "x"), to: 1000 * u.posToVal(left + wide, "x") });
      u.setSelect({ width: 0, height: 0 }, false);
    };
    const shared = { width, legend: { show: false }, padding: [16, 12, 4, 0], cursor: { y: false, points: { show: false }, drag: { setScale: false }, sync: { key: "chart" } } };
    const snug = (u, low, high) => (low == null ? [0, 1] : [low, high].map((x, i) => x + (i - 0.5) * (0.14 * (high - low) || Math.abs(x) / 10 || 1)));
    this.#upper = new uPlot({
      ...shared, height: width < 600 ? 240 : 340, scales: { y: { range: snug } },
      axes: [{ ...axis, size: 0, values: () => [] }, { ...axis, size: AXIS, values: (u, ticks) => ticks.map((x) => number(x, ticks[1] - ticks[0])) }],
      series: [{}, edge, edge,
        { stroke: colour("points", "aa"), width: 0.7, points: { show: () => this.#data?.time.length <= LATEST, size: 3, width: 0, fill: colour("points") } },
        { ...bare, stroke: colour("accent"), width: 2 },
        { paths: () => null, points: { show: true, size: 10, width: 1.5, stroke: colour("acknowledged"), fill: "transparent" } },
        edge, edge, { ...bare, stroke: colour("fan"), width: 2, dash: [6, 4] }],
      bands: [{ series: [1, 2], fill: colour("accent", "22") }, { series: [6, 7], fill: colour("fan", "38") }],
      hooks: { draw: [(u) => this.#marks(u)], setSelect: [zoom], setCursor: [(u) => this.#data && this.#read(u.cursor.idx)] },
    }, Array(9).fill([]), this.#plots);
    this.#lower = new uPlot({
      ...shared, height: 128, scales: { y: { range: [0, 1] } },
      axes: [{ ...axis, size: 42, space: 90, values: (u, ticks) => timeLabels(ticks) }, { ...axis, size: AXIS, splits: [0, 0.5, 1], values: ["0", "Change", "100%"] }],
      series: [{}, { ...bare, stroke: colour("open"), fill: colour("open", "33"), width: 1.2 }],
    }, [[], []], this.#plots);
    this.#draw();
  }

  #draw() {
    const d = this.#data;
    if (!d || !this.#upper) return;
    const fan = this.#span.last ? this.#fan.filter((step) => SECONDS(step.time) > d.time.at(-1)) : [];
    const time = [...d.time, ...fan.map((step) => SECONDS(step.time))], past = (column) => [...column, ...fan.map(() => null)];
    const ahead = (name) => [...d.time.map(() => null), ...fan.map((step) => step[name])];
    // A young filter's band is vast, and would flatten everything else.
    const known = d.value.toSorted((a, b) => a - b), reach = known.at(-1) - known[0];
    const band = (sign) => d.level.map((level, i) => (level == null || 2 * d.band[i] > reach ? null : level + sign * 2 * d.band[i]));
    this.#upper.setData([time, past(band(1)), past(band(-1)), past(d.value), past(d.level),
      past(d.value.map((value, i) => (d.transient[i] > 0.5 && !d.change.slice(i, i + 3).some((p) => p > 0.5) ? value : null))), ahead("upper"), ahead("lower"), ahead("mean")]);
    this.#lower.setData([time, past(d.change)]);
    this.#read(this.#upper.cursor.idx);
  }
}

function timeLabels(ticks) {
  const step = ticks[1] - ticks[0], dates = ticks.map((tick) => new Date(1000 * tick));
  const write = (date, parts) => date.toLocaleString(undefined, { ...parts, hourCycle: "h23" });
  const day = (date) => write(date, { day: "numeric", month: "short", year: "numeric" });
  if (step >= 27 * 86400) return dates.map((date) => write(date, { month: step < 360 * 86400 ? "short" : undefined, year: "numeric" }));
  if (step >= 86400) return dates.map(day);
  const clock = { hour: "2-digit", minute: "2-digit", second: step < 60 ? "2-digit" : undefined, fractionalSecondDigits: step < 1 ? 3 : undefined };
  return dates.map((date, i) => write(date, clock) + (i && day(dates[i - 1]) === day(date) ? "" : `\n${day(date)}`));
}
