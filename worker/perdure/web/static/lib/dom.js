// Making elements. Text only ever becomes a text node, so nothing that a run holds can become markup.

function build(element, classes, rest) {
  element.classList.add(...classes.filter(Boolean));
  const properties = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(properties)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    // The content security policy allows this, and no style attribute.
    else if (name === "style") Object.entries(value).forEach((pair) => element.style.setProperty(...pair));
    else element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(rest));
  return element;
}

const present = (children) =>
  children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");

/** h("a.button", {href}, "Open") */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElement(tag || "div"), classes, rest);
}

export function svg(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), classes, rest);
}

// What a person can scroll or unfold. Across a redraw, each is known by its place among them.
const ADJUSTABLE = ".scroll, .payload, .tabs, details";

/** Replaces what is in an element. Focus, scrolling and unfolding pass to the new elements that stand for the old. */
export function fill(element, ...children) {
  const identity = (node) => node.dataset.focus ?? `${node.tagName} ${node.getAttribute("href") ?? node.textContent}`;
  const adjustable = () => [...element.querySelectorAll(ADJUSTABLE)];
  const { activeElement } = document;
  const wanted = element !== activeElement && element.contains(activeElement) && identity(activeElement);
  const before = adjustable().map((node) => ({
    kind: node.className,
    focused: node === activeElement,
    state: node.open ? { open: true } : { scrollLeft: node.scrollLeft, scrollTop: node.scrollTop },
  }));
  element.replaceChildren(...present(children));
  adjustable().forEach((node, place) => {
    if (before[place]?.kind !== node.className) return;
    Object.assign(node, before[place].state);
    if (before[place].focused) node.focus({ preventScroll: true });
  });
  if (wanted) {
    const controls = [...element.querySelectorAll("a, button, input, select, summary")];
    controls.find((control) => identity(control) === wanted)?.focus({ preventScroll: true });
  }
  return element;
}

/** An element with `show(data)`. It is drawn again only if the data differs, so selected text stays selected. */
export function region(selector, draw) {
  const element = h(selector);
  let shown, held, deferred;
  element.show = (data) => {
    if (held) return void (deferred = { data });
    const text = JSON.stringify(data);
    if (text !== shown) fill(element, draw(data));
    shown = text;
    deferred = null;
  };
  // Replacing what is under a finger or a pressed button would lose the tap. The click comes before the timer.
  const release = () => ((held = false), setTimeout(() => deferred && element.show(deferred.data)));
  element.addEventListener("pointerdown", ({ button }) => {
    held = button === 0;
    for (const name of ["pointerup", "pointercancel"]) addEventListener(name, release, { once: true });
  });
  return element;
}
