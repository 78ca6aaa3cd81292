// The dialog that makes a new run from a finished one.

import { get, list, post } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { button, dialog, field, select } from "./basics.js";

const nameOf = (key) => key.split("/").pop().split("#")[0];

function stepMap() {
  const pairs = new Set();
  const add = () => {
    const pair = [h("input.mono", { required: true, list: "step-names" }), h("input.mono", { required: true })];
    const row = h(
      ".item",
      field("Old name", pair[0]),
      field("New name", pair[1]),
      button("Remove", () => (pairs.delete(pair), row.remove()), "quiet"),
    );
    pairs.add(pair);
    more.before(row);
    pair[0].focus();
  };
  const more = button("Map a renamed step", add);
  return {
    element: h("fieldset.stack", h("legend", "Step map"), more),
    read: () => Object.fromEntries([...pairs].map((pair) => pair.map((name) => name.value.trim()))),
  };
}

// Says why a replay may be unwise, before it is made. `from` is the query for it, or nothing if it reuses nothing.
function warningsOf(run) {
  const element = h(".stack", { role: "status" });
  let latest;
  const show = async (from) => {
    latest = from;
    fill(element);
    if (!from) return;
    // Whatever is wrong with the choice is reported when it is submitted.
    const { warnings } = await get(`runs/${run.id}/replay`, from).catch(() => ({ warnings: [] }));
    if (latest !== from) return;
    fill(
      element,
      warnings.map((warning) => h(".notice.paused", h("p", warning))),
    );
  };
  return { element, show };
}

export async function replayDialog(run) {
  const [flows, steps] = await Promise.all([
    list("flows"),
    list(`runs/${run.id}/steps`, { limit: 300 }).catch(() => []),
  ]);
  const versions = flows
    .filter((flow) => flow.name === run.flow)
    .map((flow) => [
      String(flow.version),
      `Version ${flow.version}${flow.version === run.version ? " (this run's)" : ""}`,
    ]);
  const version = select(versions, String(run.version));
  const warnings = warningsOf(run);
  const warn = () => warnings.show(chosen.from?.());
  const step = h("input.mono", { required: true, list: "step-keys", onchange: warn });
  const agent = h("input.mono", { required: true, list: "group-keys", onchange: warn });
  const named = (control) => control.value.trim() && { from_step: control.value.trim() };
  const prompt = h("textarea", { rows: 3 });
  const model = h("input");
  const map = stepMap();
  const forAgent = (control) => (control.value ? { [agent.value.trim()]: control.value } : null);

  const modes = [
    run.status !== "completed" && {
      title: run.status === "failed" ? "From the failed step" : "From where it was cancelled",
      hint: "Earlier results are reused, and idempotency keys stay the same.",
      from: () => ({}),
      body: () => ({ from_failed: true }),
    },
    {
      title: "From the start",
      hint: "Every step runs again, with new idempotency keys.",
      afresh: true,
      body: () => ({}),
    },
    {
      title: "From a step",
      hint: "Results before that step are reused.",
      fields: field("Step", step),
      from: () => named(step),
      body: () => ({ from_step: step.value.trim() }),
    },
    {
      title: "With another prompt or model",
      hint: "Starts at an agent step, and reuses what came before it.",
      fields: [field("Agent step", agent), field("Prompt", prompt), field("Model", model)],
      from: () => named(agent),
      body: () => {
        if (!prompt.value && !model.value) throw new Error("Give a prompt, a model or both.");
        return { prompt: forAgent(prompt), model: forAgent(model) };
      },
    },
  ].filter(Boolean);

  let chosen;
  const choose = (mode) => {
    chosen = mode;
    for (const other of modes) other.box.hidden = other.box.disabled = other !== mode || !mode.fields;
    map.element.hidden = map.element.disabled = Boolean(mode.afresh);
    warn();
  };
  const choices = modes.map((mode, place) => [
    h(
      "label.choice",
      h("input", { type: "radio", name: "mode", checked: place === 0, onchange: () => choose(mode) }),
      h("span", mode.title, h("small", mode.hint)),
    ),
    (mode.box = h("fieldset.stack", mode.fields)),
  ]);
  choose(modes[0]);

  const suggest = (id, values) =>
    h(
      "datalist",
      { id },
      [...new Set(values)].map((value) => h("option", { value })),
    );
  const suggestions = [
    suggest(
      "step-keys",
      steps.map(({ key }) => key),
    ),
    suggest(
      "step-names",
      steps.map(({ key }) => nameOf(key)),
    ),
    suggest(
      "group-keys",
      steps.filter(({ kind }) => kind === "group").map(({ key }) => key),
    ),
  ];
  const content = [choices, warnings.element, field("On", version), map.element, suggestions];
  dialog("Replay as a new run", content, "Replay", async () => {
    const body = { ...chosen.body(), version: Number(version.value), map: chosen.afresh ? null : map.read() };
    location.hash = `#/runs/${(await post(`runs/${run.id}/replay`, body)).id}`;
  });
}
