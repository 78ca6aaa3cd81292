"""What a worker serves: the flows of its build, and the documents that it has lately executed."""

from __future__ import annotations

import hashlib

from msgspec.structs import replace

from perdure.daemon.settings import Settings
from perdure.daemon.storage_thread import Graph, StorageThread
from perdure.daemon.telemetry.logging import log
from perdure.model.flows import FlowSpec, Manifest
from perdure.model.jsonio import to_jsonb
from perdure.store.database import Database

_GRAPHS = 256


class Catalog:
    def __init__(self, settings: Settings, database: Database, storage: StorageThread) -> None:
        self._settings = settings
        self._database = database
        self._storage = storage
        self.build = ""
        self.specs: dict[int, FlowSpec] = {}  # of the code flows, by id
        self.capabilities: list[str] = []  # the actions and steps that documents may use here
        self.graphs: dict[int, Graph] = {}  # a published version never changes

    @property
    def shared(self) -> list[int]:
        """The code flows whose runs share processes."""
        return [id for id, spec in self.specs.items() if spec.isolation == "shared"]

    async def register(self, manifest: Manifest) -> None:
        build = self._settings.build or _name_of(manifest)
        rows = await self._database.fetch("register_build", build, to_jsonb(manifest.flows), self._settings.deployed)
        ids, queues = {(name, version): id for name, version, id in rows}, self._settings.queues
        self.build = build
        self.specs = {
            ids[spec.name, spec.version]: spec for spec in manifest.flows if not queues or spec.queue in queues
        }
        self.capabilities = manifest.capabilities
        if manifest.flows and not self.specs:
            known = sorted({spec.queue for spec in manifest.flows})
            log.warning("no flow of the app is in these queues", queues=queues, its_queues=known)

    async def announce(self) -> None:
        """Gives this build its say on its flows. Call it after a heartbeat, which is what makes the build live."""
        await self._database.fetch("announce_build", self.build, list(self.specs))

    async def load_graph(self, flow_id: int) -> Graph | None:
        """None for a flow in code."""
        if graph := await self._storage.do(self._storage.graph(flow_id)):
            if len(self.graphs) >= _GRAPHS:
                del self.graphs[next(iter(self.graphs))]
            self.graphs[flow_id] = graph
        return graph


def _name_of(manifest: Manifest) -> str:
    """A hash of the source and of the flows' options, which the same source may take from its environment.

    Of the inputs only the names count. A default may be the time of the import, and a restart is no new build.
    """
    options = [replace(spec, input_schema=dict.fromkeys(spec.input_schema["properties"])) for spec in manifest.flows]
    return hashlib.sha256(to_jsonb([manifest.build, options]).encode()).hexdigest()[:12]
