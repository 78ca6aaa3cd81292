"""Limits of docs/guarantees.md, each at its edge."""

import dataclasses

import pytest

import perdure
from perdure import flow, step


@step
async def say(length: int) -> None:
    perdure.log.info("x" * length)


@flow
async def speaker(length: int) -> None:
    await say(length)


@flow
async def chatty() -> None:
    for _ in range(1100):
        perdure.log.info("x" * 16_000)


@dataclasses.dataclass
class Pad:
    text: str = ""


@flow(state=Pad)
async def padded(size: int) -> None:
    def fill(pad):
        pad.text = "x" * size

    await perdure.change(fill)


def test_a_line_is_cut_after_16384_characters(simulator):
    for length, marker in [(16_384, ""), (16_385, "… [1 more characters cut]")]:
        run = simulator.start(speaker(length=length))
        run.result()
        assert [line.message for line in run.logs] == ["x" * 16_384 + marker]


def test_the_logs_of_flow_code_are_cut_at_16_mib(simulator):
    run = simulator.start(chatty())
    run.result()
    *kept, last = (line.message for line in run.logs)
    assert last == "[output cut: past the limit of 16 MiB]"
    assert 15 * 2**20 < sum(map(len, kept)) <= 16 * 2**20


def test_a_state_has_up_to_16_mib(simulator):
    simulator.start(padded(16 * 2**20 - 100)).result()
    with pytest.raises(perdure.RunFailed, match=r"The state .* past the limit of 16 MiB"):
        simulator.start(padded(16 * 2**20)).result()


def test_a_key_or_a_tag_has_up_to_255_characters(simulator):
    simulator.start(speaker(length=1), key="k" * 255, tags=["t" * 255]).result()
    for options in ({"key": "k" * 256}, {"tags": ["t" * 256]}):
        with pytest.raises(perdure.InvalidInput, match="256 characters; the limit is 255"):
            simulator.start(speaker(length=1), **options)


def test_the_breakers_defaults_are_those_stated():
    assert (speaker.spec.max_runs_per_minute, speaker.max_steps, speaker.spec.spend_period) == (5000, 1_000_000, 86_400)
