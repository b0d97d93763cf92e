// The settings of a series or a unit. An empty field inherits, and shows what it inherits.

import { change } from "./api.js";
import { choice, field, h } from "./dom.js";

const YES_NO = [["true", "yes"], ["false", "no"]];
const FILTER = {
  threshold: ["Threshold (probability)", Number],
  direction: ["Direction", String, ["both", "up", "down"]],
  min_change: ["Least change", Number],
  counter: ["Counter", JSON.parse, YES_NO],
  timezone: ["Time zone", String],
  preset: ["Filter", String, ["auto", "harrison-stevens", "hiradate"]],
  variance: ["Classic filter's variance", Number],
  // What is no number goes as typed, so that the service can name it in its refusal.
  missing: ["Values that mean no reading", (text) => text.split(/[,;\s]+/).filter(Boolean).map((mark) => (Number.isFinite(Number(mark)) ? Number(mark) : mark))],
  wraps: ["Wraps round at", Number],
};
const ALL = {
  ...FILTER,
  good: ["Good direction", String, ["up", "down", "neither"]],
  escalate_after: ["Escalate after (s)", Number],
  expire_after: ["Expire after (s)", Number],
  no_data: ["Alert on no data", JSON.parse, YES_NO],
  no_data_after: ["No data after (s)", Number],
  capability: ["Capability", Number],
  potentiality: ["Potentiality", Number],
};

export const settingsFields = ({ settings, own_settings: own }) =>
  h(".fields", Object.entries(ALL).map(([name, [label, read, options]]) => {
    const inherited = name in own ? "inherit" : String({ true: "yes", false: "no" }[settings[name]] ?? settings[name] ?? "");
    return options
      ? choice(label, name, [["", name in own ? inherited : `${inherited} (inherited)`], ...options], String(own[name] ?? ""))
      : field(label, { name, value: own[name]?.join?.(", ") ?? own[name], placeholder: inherited, ...(read === Number && { type: "number", step: "any" }) });
  }));

const chosen = (values, kinds) =>
  Object.fromEntries(Object.entries(kinds).map(([name, [, read]]) => [name, values[name] === "" ? null : read(values[name])]));

export const filterSettings = (values) => chosen(values, FILTER);
export const saveSettings = (path, values) => change("PATCH", path, chosen(values, ALL));
