"""Log files and entries, read a piece at a time."""

import random
from itertools import accumulate

import pytest

from perdure.model.entries import Entry, Kind, Phase, encode_entry, measure_entries
from perdure.model.errors import Damaged
from perdure.store import logfile


def random_entry(chance):
    def number():
        return chance.choice([1, -1]) * chance.getrandbits(chance.choice([3, 7, 8, 16, 32, 63]))

    def size():
        return chance.choice([0, 1, 31, 32, 255, 256, 65_535, 65_536])

    return Entry(
        chance.choice(list(Kind)), "k" * size(), chance.choice(list(Phase)), number(), number(), number(),
        value=chance.randbytes(size()), secrets=("name",) * chance.choice([0, 1, 15, 16]),
        rows=chance.choice([None, 7]),
    )  # fmt: skip


async def in_chunks(data, size):
    for start in range(0, len(data), size):
        yield data[start : start + size]


async def unpacked(file, chunk=1000):
    return [block async for block in logfile.unpack_stream(in_chunks(file, chunk), 3, "The log")]


@pytest.mark.parametrize("seed", range(5))
def test_only_whole_entries_are_measured_wherever_the_bytes_end(seed):
    chance = random.Random(seed)
    entries = [encode_entry(random_entry(chance)) for _ in range(12)]
    data, ends = b"".join(entries), [0, *accumulate(map(len, entries))]
    for cut in {end + shift for end in ends for shift in range(-3, 12)} & set(range(len(data) + 1)):
        count = sum(end <= cut for end in ends) - 1
        assert measure_entries(data[:cut], 100) == (count, ends[count])
    assert measure_entries(data, 5) == (5, ends[5])


@pytest.mark.parametrize("chunk", [7, 100_000])
async def test_a_file_is_the_same_in_chunks_and_whole_and_no_block_is_large(chunk):
    data = random.Random(1).randbytes(140_000) + bytes(3_000_000) + b"text " * 50_000
    streamed = b"".join([part async for part in logfile.pack_stream(3, len(data), in_chunks(data, 50_000))])
    assert logfile.unpack(streamed, 3, "The log") == data
    blocks = await unpacked(logfile.pack(3, data, logfile.compressor()), chunk)
    assert b"".join(blocks) == data
    assert max(map(len, blocks)) <= 128 * 1024


async def test_a_file_that_is_cut_or_changed_anywhere_is_damaged():
    file = logfile.pack(3, b"entries " * 40, logfile.compressor())
    for place in range(len(file)):
        with pytest.raises(Damaged):
            await unpacked(file[:place])
        with pytest.raises(Damaged):
            await unpacked(file[:place] + bytes([file[place] ^ 2]) + file[place + 1 :])
