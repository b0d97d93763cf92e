// Functions that build elements. Text always becomes text nodes: nothing here parses HTML.

/** An element, from "tag.class.class", optional attributes and handlers, and children. */
export function h(name, ...parts) {
  const [tag, ...classes] = name.split(".");
  const element = ["svg", "polyline"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag || "div");
  element.classList.add(...classes);
  const attributes = parts[0]?.constructor === Object ? parts.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
  }
  element.append(...withoutEmpty(parts));
  return element;
}

const withoutEmpty = (parts) => parts.flat(Infinity).filter((part) => part || part === 0);
const FOCUSABLE = "a, button, input, select, textarea, summary";

/** Replace an element's children, and keep the keyboard focus on the same control. */
export function fill(parent, ...children) {
  const mark = (e) => [e.closest("[data-id]")?.dataset.id, e.getAttribute("href") ?? e.dataset.action ?? e.textContent].join();
  const focused = parent.contains(document.activeElement) && document.activeElement !== parent ? mark(document.activeElement) : null;
  parent.replaceChildren(...withoutEmpty(children));
  if (focused) [...parent.querySelectorAll(FOCUSABLE)].find((e) => mark(e) === focused)?.focus({ preventScroll: true });
  return parent;
}

export const card = (title, ...children) => h("section.card", h("h2", title), ...children);

export const table = (heads, rows) =>
  h(heads.length > 4 ? ".scroll.wide" : ".scroll", h("table", h("thead", h("tr", heads.map((head) => h("th", { scope: "col" }, head)))),
    h("tbody", rows.map((cells) => h("tr", cells.map((cell) => h("td", cell)))))));

export const figures = (pairs) =>
  h("dl.figures", pairs.filter(Boolean).map(([name, value, state]) => h(state ? `.${state}` : "div", h("dt", name), h("dd", value))));

export const field = (label, attributes) => h("label", label, h("input", attributes));

export const choice = (label, name, options, chosen) =>
  h("label", label, h("select", { name, "aria-label": label },
    options.map((option) => {
      const [value, text] = Array.isArray(option) ? option : [option, option];
      return h("option", { value, selected: value === chosen }, text);
    })));

let toastTimer;
export function toast(text, actionButton) {
  const box = document.getElementById("toast");
  fill(box, text, actionButton);
  actionButton?.addEventListener("click", () => (box.hidden = true));
  box.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (box.hidden = true), actionButton ? 15000 : 5000);
}

/** A button that shows the error message if its action fails. */
export const button = (label, action, name = "button") =>
  h(name, { type: "button", onclick: async () => { try { await action(); } catch (error) { toast(error.message); } } }, label);

/** A form that passes its values to `submit`, and shows the error message if that throws. */
export function form(submit, ...children) {
  const problem = h("p.error", { role: "alert", hidden: true });
  async function onsubmit(event) {
    event.preventDefault();
    problem.hidden = true;
    element.setAttribute("aria-busy", "true");
    try {
      await submit(Object.fromEntries(new FormData(element)), event.submitter?.value);
    } catch (error) {
      problem.textContent = error.message;
      problem.hidden = false;
    }
    element.removeAttribute("aria-busy");
  }
  const element = h("form.stack", { onsubmit }, ...children, problem);
  return element;
}

/** A dialog that calls `submit` with its values when the user confirms. */
export function confirmDialog(title, verb, children, submit) {
  const dialog = h("dialog", { "aria-label": title, onclose: () => dialog.remove() },
    form(async (values) => { await submit(values); dialog.close(); }, h("h1", title), children,
      h(".row", h("button.primary", verb), button("Cancel", () => dialog.close()))));
  document.body.append(dialog);
  dialog.showModal();
}
