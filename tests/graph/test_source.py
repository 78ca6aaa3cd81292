"""Reading YAML and JSON as people write and save them."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perdure.graph import outline, source
from perdure.graph.checking import check
from perdure.model.files import decode_text

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)

SAMPLE = """\
name: greet
steps:
  - name: text
    use: value
    with:
      value: |
        Grüße,
        {{ trigger.name }}
  - {name: each, loop: [1, 2], steps: [{name: ask, use: approval, with: {title: "{{ item }}"}, needs: [text]}]}
  - name: route
    router:
      - when: "{{ steps.text | length > 1 }}"
        steps: [{name: query, use: sql, with: {query: "SELECT {{ steps.text }}"}}]
trigger: {type: schedule, cron: "0 7 * * *"}
"""


def read(text):
    problems = []
    value = source.read(text, lambda line, message: problems.append((line, message)))
    assert problems == []
    return value


def problems(text):
    return [str(problem) for problem in check(text, "f.yaml", ()).problems]


def test_what_older_yaml_would_retype_stays_text():
    words = [
        "no",
        "on",
        "yes",
        "off",
        "12:30",
        "2030-01-02",
        "2030-01-02T10:00:00Z",
        "007",
        "0x1F",
        "+49",
        "1_0",
        ".inf",
    ]
    assert read(f"%YAML 1.1\n---\n[{', '.join(words)}]") == words
    assert read("{on: 1, 200: -1.5e3, null: ~, t: True, s: '1', n: !!str 1}") == {
        "on": 1,
        "200": -1500.0,
        "null": None,
        "t": True,
        "s": "1",
        "n": "1",
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_bom_utf16_or_crlf_changes_nothing(encoding, newline):
    saved = SAMPLE.replace("\n", newline).encode(encoding)
    assert check(decode_text(saved, "f"), "f", ()).compiled == check(SAMPLE, "f", ()).compiled is not None


def test_json_compiles_to_the_same_as_yaml():
    assert check(json.dumps(read(SAMPLE), indent="\t"), "f", ()).compiled == check(SAMPLE, "f", ()).compiled


def test_anchors_and_merges_work():
    text = "x-api: &api {retries: 3, use: http}\nsteps: [{<<: *api, retries: 1}, *api]"
    assert read(text)["steps"] == [{"retries": 1, "use": "http"}, {"retries": 3, "use": "http"}]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a: |\n  \n    one\n", "\none\n"),
        ("a: >\n  \n      \n    one\n    two\n", "\n\none two\n"),
        ("a: |\n   \nb: 1\n", ""),
        ("a: |-\t# note\n  one\ttwo\n  \tthree\n", "one\ttwo\n\tthree"),
        ("a: one\t# note\n", "one"),
        ("a:\t'one'\t\n", "one"),
        ("a: one\t\n\t\n\t# note\nb: 1\n", "one"),
        ("a: one\ttwo \t three\t\n  four", "one\ttwo \t three four"),
        ("a\t:\t\n  -\t1\n  - [x\ty,\tz\t]\t# note\n", [1, ["x\ty", "z"]]),
    ],
)
def test_blank_lines_and_tabs_that_indent_nothing_are_allowed(text, value):
    assert read(text)["a"] == value


def bomb(leaf, levels):
    return f"a0: &a0 {leaf}\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(levels))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (bomb("x", 6), "f.yaml:6: with its aliases written out, the document has more than 50,000 values or 1 MiB."),
        (bomb("x" * 20_000, 2), "f.yaml:3: with its aliases written out"),
        ("a: &a [*a]", "f.yaml:1: the alias *a has no anchor that ends before it."),
        ("[" * 100_000, "f.yaml:1: the document is nested more than 60 deep."),
        (
            "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99)),
            "f.yaml:61: the document is nes",
        ),
        ("#" * 2**20 + "\n", "f.yaml:1: the document is larger than the limit of 1 MiB."),
        ("# nothing\n", "f.yaml:1: the document is empty."),
        ("name: a\n---\nname: b", "f.yaml:2: a second document begins here."),
        ("name: a\nsteps:\n\t- name: b", "Indent with spaces, not tabs."),
        ("name: a\nwith:\n  a: b\n  \tc: d", "Indent with spaces, not tabs."),
        ("name: a\nwith: {url: https://a.test/{{ trigger.a }}}", "Put quotes around text that holds {{ }}"),
        ('name: a\noutput: "open\nsteps: []', "that begins on line 2"),
        ("name: a\n\x00", "f.yaml:2: the character U+0000 cannot stand in a document."),
    ],
    ids=lambda value: value[:30],
)
def test_a_document_that_cannot_be_read_is_refused_with_its_line(text, expected):
    [problem] = problems(text)
    assert expected in problem


def test_checking_stops_after_500_problems():
    found = problems("".join(f"key{n}: 1\n" for n in range(600)))
    assert len(found) == 501 and found[-1].endswith("checking stopped here, after 500 problems.")


TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\x00") | st.sampled_from("\x85\u2028😀"))


@quick
@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | TEXT,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
        max_leaves=8,
    ),
    st.sampled_from([None, 2, "\t"]),
    st.booleans(),
    st.sampled_from([(",", ":"), (", ", " : ")]),
)
def test_any_json_is_read_as_json_reads_it(value, indent, ensure_ascii, separators):
    text = json.dumps([value], indent=indent, ensure_ascii=ensure_ascii, separators=separators)
    assert read(text) == [value]


PIECES = [*"\n\t :-,[]{}\"'&*!|>#%?1", "{{", "}}", "null", "steps", "name: a", "<<: ", "needs: [route]", "\\ud800"]


@settings(quick, max_examples=200)
@given(st.lists(st.tuples(st.integers(0, len(SAMPLE)), st.integers(0, 12), st.sampled_from(PIECES)), max_size=3))
def test_any_damaged_text_gives_problems_with_their_lines_or_a_flow(edits):
    text = SAMPLE
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    checked = check(text, "f", ())
    assert bool(checked.problems) != bool(checked.compiled)
    assert all(1 <= problem.line <= text.count("\n") + 1 for problem in checked.problems)
    assert outline(text).keys() == {"nodes", "edges"}
