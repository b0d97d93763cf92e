// The card that forecasts a series, draws the forecast on its chart, and shows when a value will be reached.

import { call } from "./api.js";
import { button, card, choice, field, figures, fill, form, h } from "./dom.js";
import { count, formatTime, number, percent } from "./format.js";

const METHODS = ["auto", "dlm", "regression", "ar-mixture", "particle", "bass"];
const LIMITS = [["until", "When will it reach"], ["floor", "Floor"], ["ceiling", "Ceiling"]];

function arrival(reaches, level, horizon) {
  const when = (time) => (time ? formatTime(time) : "beyond the forecast");
  return figures([
    [`Reaches ${number(reaches.value)}`, reaches.time ? formatTime(reaches.time) : reaches.probability ? "Probably not by then" : "Not by then"],
    reaches.earliest_time && [`Earliest (${percent(level)})`, when(reaches.earliest_time)],
    reaches.earliest_time && ["Latest", when(reaches.latest_time)],
    [`Chance within ${count(horizon, "step")}`, percent(reaches.probability)],
  ]);
}

export function forecastCard(key, chart) {
  const result = h(".stack", { "aria-live": "polite" });
  async function submit({ method, ...numbers }) {
    fill(result, h("p.soft", "Forecasting…"));
    const asked = Object.fromEntries(Object.entries(numbers).filter(([, text]) => text !== "").map(([name, text]) => [name, Number(text)]));
    const { forecast, model, warnings, reaches } = await call("POST", `v1/forecasts/${method}`, { series: key, ...asked }).finally(() => fill(result));
    const { components, ...readable } = model, last = forecast.at(-1), width = last.upper - last.lower;
    chart.set({ fan: forecast });
    chart.show({ last: Math.max(4 * forecast.length, 200) });
    chart.element.scrollIntoView({ block: "nearest" });
    fill(result, figures([[formatTime(last.time), number(last.mean, width)], [`${percent(asked.level)} interval`, `${number(last.lower, width)} to ${number(last.upper, width)}`]]),
      reaches && arrival(reaches, asked.level, forecast.length),
      warnings.map((warning) => h("p.soft.small", `Note: ${warning}.`)), h("details", h("summary", "The model"), h("pre", JSON.stringify(readable, null, 1))));
  }
  return card("Forecast", form(submit,
    h(".fields", choice("Method", "method", METHODS), field("Steps ahead", { name: "horizon", type: "number", min: 1, max: 1000, value: 60, required: true }),
      choice("Interval", "level", [[0.5, "50%"], [0.8, "80%"], [0.9, "90%"], [0.99, "99%"]], 0.9)),
    h(".fields", LIMITS.map(([name, label]) => field(label, { name, type: "number", step: "any", placeholder: "optional" }))),
    h(".row", h("button.primary", "Forecast"), button("Clear", () => { chart.set({ fan: [] }); fill(result); }))), result);
}
