// The small pieces that every page is made of.

import { withQuery } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { ago, capital, number } from "../lib/format.js";
import { pretty } from "../lib/json.js";

const SHOWN_CHARACTERS = 20_000;

export const pill = (status, text = capital(status)) => h(`span.pill.${status}`, text);
export const runLink = (id) => h("a.mono", { href: `#/runs/${id}` }, id.slice(0, 8));
export const flowPath = (name) => `#/flows/${encodeURIComponent(name)}`;
export const flowLink = (name) => h("a", { href: flowPath(name) }, name);
export const runsPath = (filters) => withQuery("#/runs", filters);
export const tagLink = (tag) => h("a.tag", { href: runsPath({ tag }) }, tag);
export const button = (text, onclick, kind = "") => h(`button.${kind}`, { type: "button", onclick }, text);
export const field = (label, control, hint) => h("label.field", h("span", label), control, hint && h("small", hint));
export const heading = (title, ...controls) => h("header.heading", h("h1", title), h(".controls", controls));
export const card = (title, ...content) => h("section.card", h("h2", title), content);
export const empty = (title, ...advice) => h(".empty", h("strong", title), advice.length > 0 && h("p", advice));
export const problem = (error) => h(".notice.failed", { role: "alert" }, h("p.lines", error.message));

export function runPill({ status, cancelling, retrying, resuming, finished_at }) {
  if (finished_at || status === "paused") return pill(status);
  if (cancelling) return pill("paused", "Cancelling");
  return retrying ? pill("retrying") : pill(status, resuming ? "Resuming" : undefined);
}

/** A bar divided among pairs of a tone and a count. */
export const meter = (parts) =>
  h(
    "span.progress",
    parts.map(([kind, count]) => count > 0 && h(`span.${kind}`, { style: { "flex-grow": count } })),
  );

/** `options` are texts, or pairs of a value and its text. */
export function select(options, value, properties = {}) {
  const pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  return h(
    "select",
    properties,
    pairs.map(([key, text]) => h("option", { value: key, selected: key === value }, text)),
  );
}

export function facts(pairs) {
  const given = pairs.filter(([, value]) => value != null && value !== false && value !== "");
  return h(
    "dl.facts",
    given.map(([name, value]) => h("div", h("dt", name), h("dd", value))),
  );
}

/**
 * A cell is its content, or a `td` of its own. On a narrow screen, each row of a "stacked" table is a few lines of
 * cells, and a cell with the class `named` shows its header. A column with no header is for buttons.
 */
export function table(headers, rows, kind = "") {
  const cell = (content, place) => {
    const element = content?.tagName === "TD" ? content : h("td", [content]);
    if (element.matches(".named")) element.dataset.name = headers[place];
    return element;
  };
  const header = (title, place) =>
    h(
      rows[0]?.[place]?.matches?.(".figure") ? "th.figure" : "th",
      title === "" ? h("span.unseen", "Actions") : [title],
    );
  const body = rows.map((row) => h("tr", row.map(cell)));
  return h(".scroll", { tabindex: 0 }, h(`table.${kind}`, h("thead", h("tr", headers.map(header))), h("tbody", body)));
}

export function payload(value, text = pretty(value)) {
  const box = h("pre.payload", { tabindex: 0 }, text.slice(0, SHOWN_CHARACTERS));
  if (text.length <= SHOWN_CHARACTERS) return box;
  const all = button(`Show all ${number(text.length)} characters`, () => (fill(box, text), all.remove()), "quiet");
  return [box, all];
}

export function errorDetails(error) {
  const retryable = `${error.retryable ? "" : "not "}retryable`;
  return [
    h("p.lines", h("code.code", error.code), " ", error.message),
    error.provider_status != null && h("p", `Provider status: ${error.provider_status} (${retryable})`),
    error.detail != null && payload(error.detail),
    error.traceback && h("details", h("summary", "Traceback"), payload(null, error.traceback)),
  ];
}

export function auditTable(records) {
  const detail = ({ action, detail }) => (action === "replay" ? ["as ", runLink(detail)] : detail);
  const row = (done) => [
    ago(done.at),
    done.by,
    h("p", capital(done.action), done.flow && [" ", flowLink(done.flow)]),
    h("p", detail(done)),
  ];
  return table(["When", "Who", "Action", "Detail"], records.map(row), "stacked");
}

export const toasts = h(".toasts", { "aria-live": "polite" });

export function toast(text, kind = "") {
  const element = h(`.toast.${kind}`, { onclick: () => element.remove() }, text);
  toasts.append(element);
  setTimeout(() => element.remove(), kind ? 12_000 : 5000);
}

/** A button that makes a request, says if it was refused, and either way calls `after`. */
export function action(text, act, after, kind = "") {
  let busy = false;
  const press = async () => {
    if (busy) return;
    busy = true;
    try {
      await act();
    } catch (error) {
      toast(error.message, "failed");
    }
    busy = false;
    await after?.();
  };
  return button(text, press, kind);
}

/** A form that calls `submit` with the button that was pressed, and shows what that throws. */
export function form(content, buttons, submit) {
  const outcome = h("div");
  let busy = false;
  const onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    try {
      await submit(event.submitter);
      fill(outcome);
    } catch (error) {
      fill(outcome, problem(error));
    }
    busy = false;
  };
  return h("form.stack", { onsubmit }, content, outcome, h(".controls", buttons));
}

/** A modal form. It closes once `submit` has succeeded, unless that returns false. */
export function dialog(title, content, verb, submit, kind = "primary") {
  const buttons = [h(`button.${kind}`, verb), button("Close", () => element.close())];
  const element = h(
    "dialog",
    { "aria-label": title, onclose: () => element.remove() },
    h("h2", title),
    form(content, buttons, async () => (await submit()) === false || element.close()),
  );
  document.body.append(element);
  element.showModal();
}
