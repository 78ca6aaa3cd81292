// For admins: the workspace's connections and secrets. No value ever comes back from the server.

import { call, list } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { ago, number } from "../lib/format.js";
import { live } from "../lib/live.js";
import { button, dialog, empty, field, heading, pill, table, toast } from "../parts/basics.js";
import { connectLink, hiddenInput } from "../parts/connecting.js";

const NEVER_SHOWN = "It is stored encrypted, and never shown again.";

const changed = (one) => one.updated_at && [ago(one.updated_at), ` by ${one.updated_by}`];

function state({ connected, problem }) {
  if (connected) return pill("completed", "Connected");
  return problem ? [pill("failed", "Lost"), h("div", h("small", problem))] : pill("waiting", "Asked for");
}

export async function vault({ signal }) {
  const at = (kind, name) => `${kind}/${encodeURIComponent(name)}`;

  function setSecret(known) {
    const name = h("input", { required: true, placeholder: "STRIPE_KEY", autocomplete: "off" });
    // Not a password field, which would drop a private key's line breaks.
    const value = h("textarea.mono", { required: true, rows: 3, autocomplete: "off", spellcheck: "false" });
    dialog(
      known ? `Replace ${known}` : "New secret",
      [!known && field("Name", name), field("Value", value, NEVER_SHOWN)],
      "Save",
      async () => {
        await call("PUT", at("secrets", known ?? name.value), { value: value.value.replace(/\n$/, "") });
        toast(`Stored ${known ?? name.value}.`);
        await refresh();
      },
    );
  }

  function setKey(known) {
    const name = h("input", { required: true, placeholder: "stripe", autocomplete: "off" });
    const key = hiddenInput();
    dialog(
      known ? `Connect ${known}` : "New connection",
      [!known && field("Name", name), field("API key", key, NEVER_SHOWN)],
      "Save",
      async () => {
        await call("PUT", at("connections", known ?? name.value), { api_key: key.value });
        toast(`Connected ${known ?? name.value}.`);
        await refresh();
      },
    );
  }

  function setClient() {
    const input = (placeholder, required = true) => h("input", { required, placeholder, autocomplete: "off" });
    const [name, url, id] = [input("erp"), input("https://login.example.com/oauth/token"), input("")];
    const [secret, scopes] = [input("ERP_CLIENT_SECRET"), input("", false)];
    dialog(
      "New client credentials",
      [
        field("Name", name),
        field("Token URL", url),
        field("Client id", id),
        field("Client secret's name", secret, "The name of a secret that holds it, not its value."),
        field("Scopes", scopes, "With spaces between them."),
      ],
      "Save",
      async () => {
        const oauth = { token_url: url.value, client_id: id.value, client_secret: secret.value };
        oauth.scopes = scopes.value.split(/\s+/).filter(Boolean);
        await call("PUT", at("connections", name.value), { oauth });
        toast(`Connected ${name.value}.`);
        await refresh();
      },
    );
  }

  function remove(kind, name, consequence) {
    const ask = () =>
      dialog(
        `Delete ${name}`,
        h("p", consequence),
        "Delete",
        () => call("DELETE", at(kind, name)).finally(refresh),
        "danger",
      );
    return button("Delete…", ask, "quiet");
  }

  function provide({ name, kind, connected, link }) {
    if (kind === "oauth") return link && connectLink(link);
    return connected ? button("Replace…", () => setKey(name), "quiet") : button("Connect…", () => setKey(name));
  }

  const connection = (one) => [
    h("strong", one.name),
    one.kind === "oauth" ? "OAuth 2" : "API key",
    state(one),
    h("td.named", one.waiting > 0 && h("a", { href: "#/inbox" }, number(one.waiting))),
    changed(one),
    h(
      "td.end",
      { style: { "padding-block": "6px" } },
      provide(one),
      one.updated_at && remove("connections", one.name, "A run that needs it will wait until it is provided again."),
    ),
  ];
  const secret = (one) => [
    h("span.mono", one.name),
    changed(one),
    h(
      "td.end",
      button("Replace…", () => setSecret(one.name), "quiet"),
      remove("secrets", one.name, "Runs that need it will fail, unless they may read the worker's variable."),
    ),
  ];

  const connections = region("section.card.flush", (found) => [
    h("h2", "Connections"),
    found.length
      ? table(["Name", "Kind", "State", "Runs waiting", "Provided", ""], found.map(connection), "stacked")
      : empty(
          "No connections",
          "One appears here when a flow asks for it with ",
          h("code", "perdure.connection(name)"),
          ".",
        ),
  ]);
  const secrets = region("section.card.flush", (found) => [
    h("h2", "Secrets"),
    found.length
      ? table(["Name", "Set", ""], found.map(secret), "stacked")
      : empty("No stored secrets", "Store one, and flows get it with ", h("code", "perdure.secret(name)"), "."),
  ]);
  const refresh = await live(signal, async () => {
    connections.show(await list("connections"));
    secrets.show(await list("secrets"));
  });
  const controls = [
    button("New connection…", () => setKey()),
    button("New client credentials…", setClient),
    button("New secret…", () => setSecret(), "primary"),
  ];
  return [heading("Connections and secrets", controls), connections, secrets];
}
