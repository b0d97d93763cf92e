// Hours that repeat each week: a silence's quiet hours, and the hours in which a receiver is on duty.

import { h } from "./dom.js";

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

export const describeHours = ({ start, end, days, timezone }) => `${start} to ${end}, ${days.length === 7 ? "every day" : days.join(" ")} (${timezone})`;

export const dayBoxes = () =>
  h("fieldset.row", { "aria-label": "Days on which it starts" }, DAYS.map((day) => h("label.inline", h("input", { type: "checkbox", name: day, checked: true }), day)));

/** The days that are ticked in `dayBoxes`, given the values of its form. */
export const chosenDays = (values) => DAYS.filter((day) => values[day]);
