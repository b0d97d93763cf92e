// What every plot shares: axes, gaps, the markers of alerts and limits, and fetching its data.

import { poll, POLL_EVERY, query } from "./api.js";
import { number } from "./format.js";

export const AXIS_WIDTH = 76;
export const seconds = (time) => Date.parse(time) / 1000;
export const colour = (name, alpha = "") => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim() + alpha;
export const axisStyle = () => ({ stroke: colour("soft"), font: "12px Inter, system-ui, sans-serif", grid: { stroke: colour("line", "99"), width: 1 }, ticks: { show: false } });
export const timeAxis = (isLabelled) => ({ ...axisStyle(), space: 90, size: isLabelled ? 42 : 0, values: (u, ticks) => (isLabelled ? timeLabels(ticks) : []) });
export const valueAxis = () => ({ ...axisStyle(), size: AXIS_WIDTH, space: 24, values: (u, ticks) => ticks.map((x) => number(x, ticks[1] - ticks[0])) });
export const paddedRange = (u, low, high) => (low == null ? [0, 1] : [low, high].map((x, i) => x + (i - 0.5) * (0.14 * (high - low) || Math.abs(x) / 10 || 1)));

/** A plot whose time axis and gestures are those of `view`. */
export function plot(view, parent, { y, hooks, ...options }) {
  const made = new uPlot({
    width: parent.clientWidth, legend: { show: false }, padding: [16, 12, 4, 0], hooks,
    cursor: { y: false, points: { show: false }, drag: { x: false, y: false }, sync: { key: "chart" }, bind: { dblclick: () => null } },
    scales: { x: { range: () => (view.shown.length ? view.shown : [0, 1]) }, y }, ...options,
  }, options.series.map(() => []), parent);
  view.listen(made.over);
  return made;
}

/** Call `build` whenever the element's width or the theme changes. */
export function onResizeOrTheme(signal, element, build) {
  let width;
  const observer = new ResizeObserver(() => element.clientWidth !== width && (width = element.clientWidth) && build());
  observer.observe(element);
  addEventListener("theme", () => element.clientWidth && build(), { signal });
  signal.addEventListener("abort", () => observer.disconnect());
}

/** Poll a series' chart data and pass it to `show`. A gap in the data becomes a row of nulls, which breaks the lines. */
export function followChart(signal, view, series, element, show, failed) {
  let size = 0;
  const path = () => `v1/chart?${query({ series, ...view.query, width: Math.min(Math.max(element.clientWidth || innerWidth, 300), 5000) })}`;
  const again = poll(signal, path, (data) => {
    [size, data.drawn] = [data.count, data.time.length];
    for (const at of data.gaps.toReversed()) {
      for (const name of ["value", "level", "band", "change", "transient", "off"]) data[name].splice(at + 1, 0, null);
      data.time.splice(at + 1, 0, (data.time[at] + data.time[at + 1]) / 2);
    }
    show(data);
  }, { every: () => POLL_EVERY * (size > 50000 ? 15 : 1), failed });
  view.addEventListener("change", again, { signal });
}

function drawClipped(u, paint) {
  const { ctx, bbox } = u;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, 0, bbox.width, bbox.top + bbox.height);
  ctx.clip();
  Object.assign(ctx, { lineWidth: 1.2 * devicePixelRatio, font: `${11 * devicePixelRatio}px sans-serif`, textAlign: "center", textBaseline: "bottom" });
  ctx.setLineDash([4 * devicePixelRatio, 4 * devicePixelRatio]);
  paint(ctx, bbox, (time) => u.valToPos(time, "x", true));
  ctx.restore();
}

const line = (ctx, ...ends) => { ctx.beginPath(); ctx.moveTo(...ends.slice(0, 2)); ctx.lineTo(...ends.slice(2)); ctx.stroke(); };

export const drawAlerts = (u, alerts, sign = "▼") => drawClipped(u, (ctx, { top, height }, x) => {
  for (const alert of alerts) {
    const isHarmless = alert.resolution === "recovery" || alert.not_a_fault;
    ctx.strokeStyle = ctx.fillStyle = colour(sign === "◇" ? "fan" : isHarmless ? "soft" : alert.tone === "pleasure" ? "pleasure" : "open");
    line(ctx, x(seconds(alert.onset)), top, x(seconds(alert.onset)), top + height);
    ctx.fillText(sign, x(seconds(alert.detected_at)), top + (sign === "◇" ? 14 * devicePixelRatio : 0));
  }
});

export const drawLimits = (u, limits) => drawClipped(u, (ctx, { left, top, width, height }) => {
  ctx.strokeStyle = ctx.fillStyle = colour("acknowledged");
  ctx.textAlign = "left";
  for (const [name, limit] of Object.entries(limits)) {
    const y = limit == null ? NaN : u.valToPos(limit, "y", true);
    if (!(y >= top && y <= top + height)) continue;
    line(ctx, left, y, left + width, y);
    ctx.fillText(`${name} limit`, left + 4, y - 2);
  }
});

/** Shade the times at which the series' machine was off. */
export const drawMachineOff = (u, data) => drawClipped(u, (ctx, { top, height }, x) => {
  ctx.fillStyle = colour("soft", "22");
  data?.off.forEach((isOff, i) => {
    if (!isOff || data.off[i - 1]) return;
    let last = i;
    while (data.off[last + 1]) last++;
    ctx.fillRect(x(data.time[i]), top, Math.max(x(data.time[last]) - x(data.time[i]), 1), height);
  });
});

function timeLabels(ticks) {
  const step = ticks[1] - ticks[0], dates = ticks.map((tick) => new Date(1000 * tick));
  const write = (date, parts) => date.toLocaleString(undefined, { ...parts, hourCycle: "h23" });
  const day = (date) => write(date, { day: "numeric", month: "short", year: "numeric" });
  if (step >= 27 * 86400) return dates.map((date) => write(date, { month: step < 360 * 86400 ? "short" : undefined, year: "numeric" }));
  if (step >= 86400) return dates.map(day);
  const clock = { hour: "2-digit", minute: "2-digit", second: step < 60 ? "2-digit" : undefined, fractionalSecondDigits: step < 1 ? 3 : undefined };
  return dates.map((date, i) => write(date, clock) + (i && day(dates[i - 1]) === day(date) ? "" : `\n${day(date)}`));
}
