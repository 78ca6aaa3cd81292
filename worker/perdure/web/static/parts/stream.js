// A run's stream, as it arrives.

import { withQuery } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { parse, pretty } from "../lib/json.js";
import { empty, field, select } from "./basics.js";

// A stream may be far longer than a page can hold, so only its end is kept.
const MOST_BLOCKS = 500;
const MOST_CHARACTERS = 100_000;
const DRAW_EVERY_MS = 50;

/** Adds an item to the blocks. Pieces of text from one step, as an agent sends them, make one block. */
function add(blocks, { value, step, reset }) {
  if (reset) return blocks.filter((block) => block.step !== step);
  const last = blocks.at(-1);
  const piece = typeof value === "string" && step != null;
  if (piece && last?.piece && last.step === step) last.text += value;
  else blocks.push({ step, piece, text: typeof value === "string" ? value : pretty(value) });
  return blocks;
}

function follow(runId, name) {
  const list = h("ol.payload.stream", { tabindex: 0, "aria-label": `Stream ${name}` });
  const state = h("p.muted", { role: "status" });
  const source = new EventSource(withQuery(`api/v1/runs/${runId}/stream`, { name }));
  let blocks = [];
  let cut, timer;
  let words = "It is shown as it arrives.";

  function draw() {
    timer = null;
    cut ||= blocks.length > MOST_BLOCKS || blocks.some(({ text }) => text.length > MOST_CHARACTERS);
    blocks = blocks.slice(-MOST_BLOCKS).map((block) => ({ ...block, text: block.text.slice(-MOST_CHARACTERS) }));
    const atEnd = list.scrollHeight - list.scrollTop - list.clientHeight < 30;
    const row = ({ step, text }) => h("li", h("span.muted", step ?? "flow"), h("span", text));
    fill(list, blocks.map(row));
    if (atEnd) list.scrollTop = list.scrollHeight;
    const text = cut ? `${words} Only its end is kept here.` : words;
    if (state.textContent !== text) fill(state, text);
  }
  const say = (text) => ((words = text), draw());
  source.onmessage = ({ data }) => {
    blocks = add(blocks, parse(data));
    timer ??= setTimeout(draw, DRAW_EVERY_MS);
  };
  source.onopen = () => say("It is shown as it arrives.");
  source.onerror = () =>
    say(source.readyState === EventSource.CLOSED ? "It cannot be read now. Reload the page." : "Connecting again…");
  source.addEventListener("end", () => (source.close(), say("It has ended with its run.")));
  return { element: [list, state], close: () => source.close() };
}

/** A tab of the run's page. */
export function streamTab(runId, { signal }) {
  const [picker, body] = [h("div"), h(".stack")];
  let names, chosen, following;
  const choose = (name) => {
    following?.close();
    following = follow(runId, (chosen = name));
    fill(body, following.element);
  };
  signal.addEventListener("abort", () => following?.close());

  function load({ streams }) {
    if (signal.aborted || names?.length === streams.length) return;
    names = streams;
    if (!names.length)
      return fill(body, empty("No stream", "What the run gives to ", h("code", "perdure.stream"), " is shown here."));
    if (!chosen) choose(names.includes("default") ? "default" : names[0]);
    fill(
      picker,
      names.length > 1 && field("Stream", select(names, chosen, { onchange: ({ target }) => choose(target.value) })),
    );
    picker.hidden = names.length < 2;
  }
  return { element: h(".card.stack", picker, body), load };
}
