// For admins: tokens, the workspace's limits, and who changed what.

import { call, get, list, post } from "../lib/api.js";
import { fill, h, region } from "../lib/dom.js";
import { ago, capital } from "../lib/format.js";
import { live } from "../lib/live.js";
import {
  auditTable,
  button,
  card,
  dialog,
  field,
  form,
  heading,
  payload,
  select,
  table,
  toast,
} from "../parts/basics.js";

const ROLES = [
  ["viewer", "Viewer: reads"],
  ["operator", "Operator: also starts, controls and answers runs"],
  ["admin", "Admin: also publishes flows and manages tokens"],
];

export async function settings({ signal }) {
  const fresh = h(".stack");

  function create() {
    const name = h("input", { required: true });
    const role = select(ROLES, "operator");
    dialog(
      "New token",
      [field("Name", name, "What its holder does is recorded under this name."), field("Role", role)],
      "Create",
      async () => {
        const made = await post("tokens", { name: name.value, role: role.value });
        fill(
          fresh,
          h(
            ".notice.completed",
            h("strong", `Copy the token of ${made.name} now. It is never shown again.`),
            payload(null, made.token),
          ),
        );
        await refresh();
      },
    );
  }

  function revoke({ name }) {
    const submit = () => call("DELETE", `tokens/${encodeURIComponent(name)}`).finally(refresh);
    dialog(
      `Revoke ${name}`,
      h("p", "It stops working at once, and every browser that signed in with it is signed out."),
      "Revoke",
      submit,
      "danger",
    );
  }

  const row = (token) => [
    token.name,
    capital(token.role),
    h("td.named", ago(token.created_at), ` by ${token.created_by}`),
    h("td.named", ago(token.last_used_at) ?? "Never"),
    h(
      "td.end",
      button("Revoke…", () => revoke(token), "quiet"),
    ),
  ];
  const tokens = region("section.card.flush", (found) => [
    h("h2", "Tokens"),
    table(["Name", "Role", "Created", "Last used", ""], found.map(row), "stacked"),
  ]);
  const changes = region("section.card.flush", (records) => [h("h2", "Changes"), auditTable(records)]);
  const refresh = await live(signal, async () => {
    tokens.show(await list("tokens"));
    changes.show(await list("audit", { limit: 30 }));
  });
  return [
    heading("Settings", button("New token…", create, "primary")),
    fresh,
    tokens,
    limits(await get("workspace")),
    changes,
  ];
}

function limits(workspace) {
  const count = (value) => h("input", { type: "number", min: 0, required: true, value });
  const rate = count(workspace.replays_per_minute);
  const depth = count(workspace.max_replay_depth);
  const save = async () => {
    await call("PATCH", "workspace", { replays_per_minute: rate.valueAsNumber, max_replay_depth: depth.valueAsNumber });
    toast("Saved.");
  };
  return card(
    "Limits",
    form(
      h(".filters", field("Replays a minute", rate), field("Longest chain of replays", depth)),
      h("button", "Save"),
      save,
    ),
  );
}
