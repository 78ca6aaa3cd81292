// A graph flow's text beside its picture. Both follow the typing, and nothing is stored until a button says so.

import { may, post } from "../lib/api.js";
import { fill, h, region } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { action, button, flowPath, pill, toast } from "./basics.js";
import { picture } from "./picture.js";

const PAUSE = 400; // ms without typing before a check

export async function editor(name, text, title, signal, after) {
  const area = h("textarea.mono", {
    "aria-label": "Document",
    spellcheck: "false",
    wrap: "off",
    readonly: !may("admin"),
  });
  const gutter = h("pre.gutter", { "aria-hidden": "true" });
  const label = h("h2");
  let saved, timer;

  function goTo(line) {
    const lines = area.value.split("\n");
    const start = lines.slice(0, line - 1).reduce((length, one) => length + one.length + 1, 0);
    area.focus();
    area.setSelectionRange(start, start + (lines[line - 1] ?? "").length);
    area.scrollTop = (area.scrollHeight * (line - 4)) / lines.length;
  }

  const drawing = region(".card.picture", (outline) => picture(outline, goTo));
  drawing.tabIndex = 0; // it scrolls
  const verdict = region(".stack", (problems) =>
    problems.length
      ? h(
          ".notice.failed",
          { role: "status" },
          h("strong", counted(problems.length, "problem")),
          problems.map(({ line, message }) =>
            h(
              "p",
              button(`Line ${line}`, () => goTo(line), "link"),
              `: ${message}`,
            ),
          ),
        )
      : h("p", { role: "status" }, pill("completed", "No problems")),
  );

  async function check() {
    const body = { text: area.value };
    const [{ problems }, outline] = await Promise.all([post("graphs/check", body), post("graphs/outline", body)]);
    if (body.text !== area.value) return;
    verdict.show(problems);
    drawing.show(outline);
  }

  function changed() {
    fill(
      gutter,
      area.value
        .split("\n")
        .map((_, place) => `${place + 1}\n`)
        .join(""),
    );
    fill(label, title, area.value !== saved && h("span.muted", " with unsaved changes"));
  }

  function show(newText, newTitle) {
    [area.value, saved, title] = [newText, newText, newTitle];
    changed();
    return check();
  }

  async function store(verb) {
    const sent = area.value;
    const stored = await post(`graphs/${verb}`, { text: sent });
    [saved, title] = [sent, stored.version ? `Version ${stored.version}` : "Draft"];
    changed();
    toast(
      stored.version ? `Published ${stored.name} version ${stored.version}.` : `Saved the draft of ${stored.name}.`,
    );
    if (stored.name !== name) location.hash = flowPath(stored.name);
  }

  area.addEventListener("scroll", () => (gutter.scrollTop = area.scrollTop));
  area.addEventListener("input", () => {
    changed();
    clearTimeout(timer);
    timer = setTimeout(() => check().catch((error) => toast(error.message, "failed")), PAUSE);
  });
  addEventListener("beforeunload", (event) => area.value !== saved && event.preventDefault(), { signal });
  await show(text, title);

  const buttons = may("admin") && [
    action("Save draft", () => store("draft"), after),
    action("Publish", () => store("publish"), after, "primary"),
  ];
  const source = h(
    "section.card.stack",
    h("header.heading", label, h(".controls", buttons)),
    h(".source-text", gutter, area),
    verdict,
  );
  return { element: h(".split.even", source, drawing), show };
}
