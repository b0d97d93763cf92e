// The settings of a series or a unit. An empty field inherits, and shows what it inherits.

import { change } from "./api.js";
import { choice, field, h } from "./dom.js";

const YES_NO = [["true", "yes"], ["false", "no"]];
// Text that is not a number is sent as typed, so that the error message can quote it.
const numberList = (text) => text.split(/[,;\s]+/).filter(Boolean).map((mark) => (Number.isFinite(Number(mark)) ? Number(mark) : mark));
const longText = (text) => text;

// Each setting has a label, a help text, a function that parses the input, and sometimes a list of options.
const GROUPS = {
  "Notifications": {
    units: ["Units", "Such as °C. Shown after its values.", String],
    priority: ["Priority", "If empty, the priority depends on how unusual each change is.", String, ["low", "medium", "high"]],
    good: ["Good direction", "A change this way is good news, and is notified only once.", String, ["up", "down", "neither"]],
    description: ["Description", "What it measures, in a few words.", longText],
    instructions: ["Instructions", "What to do on an alert. Sent with each message.", longText],
  },
  "Limits and run state": {
    high: ["High limit", "One reading above this is an alert.", Number],
    low: ["Low limit", "One reading below this is an alert.", Number],
    deadband: ["Deadband", "A limit alert ends when the value is this far inside the limit. If empty, it is set from the noise.", Number],
    "active_when.series": ["Monitor only while this series…", "The full key of a series that shows whether the machine is on.", String],
    "active_when.above": ["…is above", "At other times observations are stored, but raise no alerts and are not learned from.", Number],
    "active_when.below": ["…or is below", "With both, it must lie between them.", Number],
    "active_when.delay": ["Start-up delay (s)", "How long to wait after the machine starts.", Number],
  },
  "What counts as a change": {
    direction: ["Direction", "Which steps and slopes raise alerts.", String, ["both", "up", "down"]],
    min_change: ["Minimum change", "Smaller changes raise no alert. In the series' own units.", Number],
    threshold: ["Threshold (probability)", "The probability of a change that raises an alert, from 0 to 1.", Number],
    counter: ["Counter", "For a running total: its rate is monitored. Changing this restarts learning.", JSON.parse, YES_NO],
    missing: ["Values that mean no reading", "Such as -127, with commas between them.", numberList],
    wraps: ["Wraps around at", "The value that equals 0, such as 360 for a compass direction.", Number],
    timezone: ["Time zone", "For its daily and weekly cycles, such as Europe/Berlin.", String],
    preset: ["Filter", "Keep auto, unless you want one of the published filters unchanged.", String, ["auto", "harrison-stevens", "hiradate"]],
    variance: ["Classic filter's variance", "The noise's variance, for those filters only.", Number],
  },
  "Waiting times": {
    escalate_after: ["Escalate after (s)", "How long to wait for an acknowledgement before notifying the parent unit.", Number],
    remind_after: ["Remind after (s)", "The time between reminders, once the top unit has been notified. 0 turns them off.", Number],
    expire_after: ["Expire after (s)", "After this time an unresolved alert expires, and its level counts as normal.", Number],
    no_data: ["Alert on no data", "Whether to alert when observations stop.", JSON.parse, YES_NO],
    no_data_after: ["No data after (s)", "If empty, it is learned from the usual interval between observations.", Number],
  },
  "Performance indices": {
    capability: ["Capability", "The best it can do today, with the plant as it is.", Number],
    potentiality: ["Potentiality", "The best it could do if the plant were improved.", Number],
  },
};
const ALL = Object.assign({}, ...Object.values(GROUPS));
const REPLAYED = [...Object.keys(GROUPS["What counts as a change"]), ...Object.keys(GROUPS["Limits and run state"]), "good", "priority"];
const valueOf = (settings, name) => name.split(".").reduce((held, part) => held?.[part], settings);
let helps = 0;

function setting(name, settings, own) {
  const [label, help, read, options] = ALL[name], chosen = valueOf(own, name), isOwn = name.split(".")[0] in own, effective = valueOf(settings, name);
  const inherited = isOwn ? "" : String((typeof effective === "boolean" ? YES_NO[+!effective][1] : effective) ?? "");
  const control = options ? choice(label, name, [["", inherited ? `${inherited} (inherited)` : isOwn ? "inherit" : "automatic"], ...options], String(chosen ?? ""))
    : read === longText ? h("label", label, h("textarea", { name, rows: 2, placeholder: inherited }, chosen))
      : field(label, { name, value: chosen?.join?.(", ") ?? chosen, placeholder: inherited, ...(read === Number && { type: "number", step: "any" }) });
  const id = `help-${++helps}`;
  control.lastChild.setAttribute("aria-describedby", id);
  return h(read === longText ? ".whole" : "div", control, h("p.help", { id }, help));
}

export const settingsFields = ({ settings, own_settings: own }) =>
  Object.entries(GROUPS).map(([title, group], i) =>
    h("details", { open: !i || Object.keys(group).some((name) => valueOf(own, name) != null) }, h("summary", title),
      h(".fields", Object.keys(group).map((name) => setting(name, settings, own)))));

function chosen(values, names) {
  const found = {};
  for (const name of names) {
    const [whole, part] = name.split("."), value = values[name] === "" ? null : ALL[name][2](values[name]);
    found[whole] = !part ? value : value == null ? found[whole] ?? null : { ...found[whole], [part]: value };
  }
  return found;
}

export const filterSettings = (values) => chosen(values, REPLAYED);
export const saveSettings = (path, values) => change("PATCH", path, chosen(values, Object.keys(ALL)));
