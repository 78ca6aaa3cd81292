"""An app's own Prometheus metrics, on their way from an executor to the daemon."""

import msgspec

Labels = tuple[tuple[str, str], ...]
Series = tuple[str, Labels]  # a sample's name and its labels


class Family(msgspec.Struct, array_like=True):
    name: str
    type: str
    documentation: str
    mode: str  # a gauge's `multiprocess_mode`
    samples: list[tuple[Series, float]]
