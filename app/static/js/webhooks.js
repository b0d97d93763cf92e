// The page that lists, adds and tests receivers, and shows their deliveries.

import { call, change, poll } from "./api.js";
import { button, card, choice, confirmDialog, field, fill, form, h, table, toast } from "./dom.js";
import { ago, badge, count, ZONE } from "./format.js";
import { chosenDays, dayBoxes, describeHours } from "./hours.js";
import { coveredSeries, NO_MATCH, pathField } from "./path_field.js";

const OUTCOMES = { delivered: ["resolved", "Delivered"], pending: ["acknowledged", "Pending"], failed: ["open", "Failed"] };

export const deliveryTable = (deliveries) => !deliveries.length ? h("p.soft", "Nothing has been sent.") :
  table(["When", "To", "Message", "Outcome", ""], deliveries.map((d) => [
    ago(d.created_at), d.unit || "All units", d.type + (d.size > 1 && d.type.startsWith("alert") ? ` × ${d.size}` : ""),
    [badge(...OUTCOMES[d.status]), d.attempts.at(-1)?.error && h("p.soft.small", `${count(d.attempts.length, "attempt")}: ${d.attempts.at(-1).error}`)],
    h("span", { "data-id": d.id }, button("Send again", () => change("POST", `v1/deliveries/${d.id}/redeliver`), "button.quiet")),
  ]));

async function test(webhook) {
  const { id } = await change("POST", `v1/webhooks/${webhook.id}/test`);
  toast("Sending a test…");
  for (let waited = 0; waited < 60; waited++) {
    await new Promise((done) => setTimeout(done, 300));
    const [attempt] = (await call("GET", `v1/deliveries/${id}`)).attempts;
    if (attempt) return toast(attempt.error ? `The test failed: ${attempt.error}` : `The test arrived${attempt.status ? `: the receiver answered ${attempt.status}` : ""}.`);
  }
  toast("The test is still waiting. Is a worker running?");
}

const row = (webhook) => [
  [webhook.unit || "All units", coveredSeries(webhook)], [webhook.name && h("p", webhook.name), h("code", webhook.url)],
  [webhook.at ? `A digest at ${webhook.at.join(", ")} (${webhook.timezone})` : `One for each ${webhook.per}`,
    webhook.hours && h("p.soft.small", `On duty ${describeHours(webhook.hours)}`), h("p.soft.small", `${webhook.format}; ${webhook.priorities ? `only ${webhook.priorities.join(" and ")}` : "any"} priority`)],
  [!webhook.enabled ? badge("acknowledged", "Off") : webhook.error ? badge("open", "Failing") : !webhook.series_count ? "Matches no series" : webhook.on_duty ? "On" : "Off duty", webhook.error && h("p.soft.small", webhook.error)],
  h(".row", { "data-id": webhook.id }, webhook.enabled && button("Test", () => test(webhook)),
    button(webhook.enabled ? "Turn off" : "Turn on", () => change("PATCH", `v1/webhooks/${webhook.id}`, { enabled: !webhook.enabled })),
    button("Delete", () => confirmDialog("Delete this webhook?", "Delete", h("p", webhook.url), () => change("DELETE", `v1/webhooks/${webhook.id}`)))),
];

function headersOf(text) {
  const lines = text.split("\n").filter((line) => line.trim()).map((line) => line.match(/^([^:]+):(.*)$/));
  if (lines.includes(null)) throw new Error("Write each header on a line of its own, as Name: value.");
  return lines.length ? Object.fromEntries(lines.map(([, name, value]) => [name.trim(), value.trim()])) : null;
}

/** The choice of format. The service lists its formats in the OpenAPI document. */
function formatChoice() {
  const control = choice("Format", "format", []);
  call("GET", "openapi.json").then(({ components }) => {
    const { enum: formats, default: usual, "x-labels": labels } = components.schemas.NewWebhook.properties.format;
    fill(control.lastChild, formats.map((value) => h("option", { value, selected: value === usual }, labels[value])));
  }, (error) => toast(error.message));
  return control;
}

/** The request for the values of the form. A field that is hidden is disabled, and so has no value. */
function newReceiver({ url, name, unit, format, per, priorities, headers, at, timezone, start, end, ...days }) {
  return {
    url, name: name || null, unit: unit || null, format: /^https?:/i.test(url) ? format : "apprise", per, headers: headersOf(headers),
    priorities: priorities ? priorities.split(" ") : null,
    ...(at && { at: at.split(/[\s,;]+/).filter(Boolean).map((time) => time.padStart(5, "0")), timezone: timezone || null }),
    ...(start && { hours: { start, end, days: chosenDays(days), timezone: timezone || null } }),
  };
}

function newReceiverForm(onAdded) {
  const PAGING = "medium high";
  const times = h("fieldset", field("Send at", { name: "at", value: "06:00, 18:00", required: true, pattern: "[ ,;]*([0-9]{1,2}:[0-9]{2}[ ,;]*)+", title: "Times of day, such as 06:00, 18:00" }));
  const hours = h("fieldset.stack", h(".halves", field("From", { name: "start", type: "time", required: true }), field("Until", { name: "end", type: "time", required: true })), dayBoxes());
  const zone = h("fieldset", field("Time zone", { name: "timezone", value: ZONE }));
  async function add(values) {
    const made = await change("POST", "v1/webhooks", newReceiver(values));
    if (!made.series_count && values.unit) toast(NO_MATCH);
    element.reset();
    showFields();
    onAdded(made);
  }
  const element = form(add, field("Address", { name: "url", required: true, autocomplete: "off", placeholder: "https://" }),
    h("p.help", "A webhook URL, or an Apprise URL for e-mail, Teams, Telegram or SMS: mailtos://user:password@mail.example.org?to=ops@example.org"),
    h(".halves", pathField("Unit", { name: "unit", placeholder: "all units" }, () => "unit"), formatChoice(),
      choice("One message for each", "per", ["incident", "alert", ["digest", "shift (a digest)"]]),
      choice("Priorities", "priorities", [[PAGING, "medium and high"], ["high", "high only"], ["", "all"]]),
      field("Name", { name: "name", maxlength: 200 }), h("label", "Headers", h("textarea", { name: "headers", rows: 1, placeholder: "Authorization: Bearer …" })),
      times, choice("On duty", "duty", [["", "always"], ["hours", "only in these hours"]]), zone), hours,
    h(".row", h("button.primary", "Add webhook")));
  const { per, priorities, duty } = element.elements;
  function showFields() {
    const isDigest = per.value === "digest";
    for (const [box, isShown] of [[times, isDigest], [hours, duty.value], [zone, isDigest || duty.value]]) box.hidden = box.disabled = !isShown;
  }
  // A digest is where the low priorities go, so it starts with all of them.
  per.addEventListener("change", () => { if (per.value === "digest" || !times.hidden) priorities.value = per.value === "digest" ? "" : PAGING; });
  element.addEventListener("change", showFields);
  showFields();
  return element;
}

export function webhooksPage({ signal }) {
  const list = h("div"), log = h("div"), secret = h(".stack");
  const failed = (box) => (error) => error.status < 500 && fill(box, h("p.error", error.message));
  poll(signal, "v1/webhooks", ({ items }) => fill(list, items.length
    ? table(["Unit", "Address", "Messages", "State", ""], items.map(row))
    : h("p.soft", "There are none, so alerts reach only this dashboard.")), { failed: failed(list) });
  poll(signal, "v1/deliveries?limit=25", ({ items }) => fill(log, deliveryTable(items)), { failed: failed(log) });
  const adding = newReceiverForm((made) =>
    fill(secret, made.secret ? [h("p", "Its messages are signed with this secret, which is not shown again:"), h("pre", made.secret)] : h("p", "Added. Its address is not shown again.")));
  return [
    h("h1", "Webhooks"),
    card("Receivers", h("p.soft", "A fault is sent to the nearest unit that has a webhook. If nobody acknowledges it in time, it escalates to the next unit above."), list),
    h(".halves", card("Add a receiver", adding, secret), card("Latest deliveries", log)),
  ];
}
