// The frame around every page, and which page an address means.

import { call, get, may, me, signIn, withQuery } from "./lib/api.js";
import { fill, h } from "./lib/dom.js";
import { supported } from "./lib/json.js";
import { trouble } from "./lib/live.js";
import { flow, newFlow } from "./pages/flow.js";
import { flows } from "./pages/flows.js";
import { inbox } from "./pages/inbox.js";
import { overview } from "./pages/overview.js";
import { run } from "./pages/run.js";
import { runs } from "./pages/runs.js";
import { search } from "./pages/search.js";
import { settings } from "./pages/settings.js";
import { signInPage } from "./pages/sign-in.js";
import { vault } from "./pages/vault.js";
import { workers } from "./pages/workers.js";
import { action, button, empty, toasts } from "./parts/basics.js";

// A page takes {name, query, signal}, and returns its content once it has something to show.
const SECTIONS = [
  { path: "overview", title: "Overview", page: overview },
  { path: "runs", title: "Runs", page: runs, item: run },
  { path: "search", title: "Search", page: search, under: "runs" },
  { path: "flows", title: "Flows", page: flows, item: flow },
  { path: "new-flow", title: "New flow", page: newFlow, under: "flows" },
  { path: "inbox", title: "Inbox", page: inbox },
  { path: "workers", title: "Workers", page: workers },
  { path: "connections", title: "Connections", page: vault, role: "admin" },
  { path: "settings", title: "Settings", page: settings, role: "admin" },
];

const main = h("main", { tabindex: -1 });
const nav = h("nav", { "aria-label": "Sections" });
let leaving = new AbortController();

async function show() {
  if (location.hash.startsWith("#token=")) return location.reload();
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const address = new URL(location.hash.slice(1).replace(/^\/*/, "/"), location.origin);
  const [path, name] = address.pathname.slice(1).split("/");
  const section = SECTIONS.find((one) => one.path === (path || "overview"));
  const link = (one) =>
    h(
      "a",
      { href: `#/${one.path}`, "aria-current": one.path === (section?.under ?? section?.path) && "page" },
      one.title,
    );
  fill(nav, SECTIONS.filter((one) => !one.under && may(one.role ?? "viewer")).map(link));
  nav.querySelector("[aria-current]")?.scrollIntoView({ block: "nearest" });
  document.querySelector("dialog")?.close();
  trouble.hidden = true;
  main.setAttribute("aria-busy", "true");

  let content;
  try {
    const page = name ? section?.item : section?.page;
    if (!page) throw Object.assign(new Error("There is no such page."), { status: 404 });
    content = await page({ name: name && decodeURIComponent(name), query: address.searchParams, signal });
  } catch (error) {
    const next = error.status === 404 ? h("a.button", { href: "#/runs" }, "See all runs") : button("Try again", show);
    content = h(
      ".card",
      empty(error.status === 404 ? "Not found" : "This page cannot be shown", error.message, h("br"), next),
    );
  }
  if (signal.aborted) return;
  fill(main, content);
  main.removeAttribute("aria-busy");
  document.title = [main.querySelector("h1")?.firstChild.textContent, "Perdure"].filter(Boolean).join(" · ");
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
}

function switchTheme() {
  const dark = (localStorage.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches && "dark")) === "dark";
  document.documentElement.dataset.theme = localStorage.theme = dark ? "light" : "dark";
}

function frame() {
  const jump = h("input", {
    type: "search",
    placeholder: `Run id, key or tag${matchMedia("(min-width: 701px)").matches ? "  ( / )" : ""}`,
    "aria-label": "Find a run by id, key or tag",
  });
  const onsubmit = (event) => {
    event.preventDefault();
    if (jump.value.trim()) location.hash = withQuery("#/search", { q: jump.value.trim() });
    jump.value = "";
  };
  addEventListener("keydown", (event) => {
    if (event.key === "/" && !event.target.matches("input, textarea, select")) (event.preventDefault(), jump.focus());
  });
  return h(
    "header.top",
    h("a.brand", { href: "#/overview" }, h("img", { src: "static/icon.svg", alt: "" }), "Perdure"),
    nav,
    h("form", { role: "search", onsubmit }, jump),
    h("span.who", h("strong", me.workspace), ` · ${me.name} · ${me.role}`),
    button("Theme", switchTheme, "quiet"),
    action("Sign out", async () => (await call("DELETE", "sign-in"), location.reload()), null, "quiet"),
  );
}

async function start() {
  if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
  if (!supported)
    return fill(document.body, h("main.alone.card", empty("This browser is too old", "It would round big numbers.")));
  const token = location.hash.match(/^#token=(.*)/)?.[1];
  try {
    if (token) {
      history.replaceState(null, "", "#/overview");
      await signIn(token);
    }
    Object.assign(me, await get("sign-in"));
  } catch (error) {
    onhashchange = () => location.hash.startsWith("#token=") && start();
    return fill(document.body, signInPage(start, (token || error.status !== 401) && error));
  }
  fill(document.body, frame(), trouble, main, toasts);
  onhashchange = show;
  await show();
}

await start();
