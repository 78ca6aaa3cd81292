"""Declarations, bodies and feeds, as people and programs really write them."""

# ruff: noqa: RUF001
import gzip
import json
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from urllib.parse import urlencode

import pytest
from hypothesis import given
from hypothesis import strategies as st

from perdure import InvalidInput
from perdure.model import codec
from perdure.model.errors import TooLarge
from perdure.model.triggers import parse_trigger, stored_triggers, trigger_problems, trigger_schema
from perdure.triggers import Email, Feed, Poll, Schedule, Webhook
from perdure.triggers.bodies import read_body
from perdure.triggers.feeds import read_feed
from perdure.triggers.firing import mark
from tests.triggers.samples import entry, rss
from tests.triggers.test_ticks import seeded
from tests.triggers.test_webhooks import BODIES

FORM = "application/x-www-form-urlencoded"
KINDS = {kind["properties"]["type"]["const"]: list(kind["properties"]) for kind in trigger_schema()["oneOf"]}
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@st.composite
def damaged(draw, samples):
    data = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data = data[:start] + draw(st.binary(max_size=3)) + data[start + draw(st.integers(0, 9)) :]
    return data


def test_declaring_a_trigger_loads_no_server_and_no_parser():
    code = "import sys; from perdure.triggers import Webhook; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "perdure.triggers" in loaded and not loaded & {"aiohttp", "asyncpg", "cronsim", "feedparser", "aiosmtpd"}


def test_what_a_flow_declares_is_stored_as_json_and_read_back():
    declared = [Webhook(auth="hmac", secret="KEY"), Feed("https://example.com/a", every=90), Email()]
    stored = json.loads(json.dumps(stored_triggers("@daily", [*declared, Poll(function=len)])))
    assert list(map(parse_trigger, stored)) == [*declared, Poll(function="len"), Schedule("0 0 * * *")]
    assert (
        stored_triggers(timedelta(minutes=10), None)
        == stored_triggers("10m", None)
        == [{"type": "schedule", "every": 600}]
    )
    with pytest.raises(InvalidInput, match="two webhook triggers"):
        stored_triggers(None, [Webhook(auth="none"), Webhook(auth="token", secret="KEY")])
    with pytest.raises(InvalidInput, match="trigger takes a Webhook"):
        stored_triggers(None, "webhook")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"type": "webook"}, {("type",): "Did you mean webhook?"}),
        ({"type": "webhook"}, {(): "auth is none, token or hmac"}),
        ({"type": "webhook", "auth": "token"}, {(): "needs secret"}),
        ({"type": "webhook", "auth": "none", "secret": "KEY"}, {("secret",): "only with auth token or hmac"}),
        ({"type": "webhook", "auth": "hmac", "secret": "hunter-2"}, {("secret",): "not its value"}),
        (
            {"type": "schedule", "cron": "61 * * * *", "timezone": "America/NewYork", "overlapp": "skip"},
            {("cron",): "bad minute", ("timezone",): "America/New_York?", ("overlapp",): "Did you mean overlap?"},
        ),
        ({"type": "schedule", "cron": "0 0 * * 1#2,3/2", "every": 0}, {("every",): "at least"}),
        ({"type": "schedule", "cron": "0 0 30 2 *"}, {("cron",): "bad day-of-month"}),
        ({"type": "webhook", "auth": "stripe"}, {(): "needs secret"}),
        ({"type": "webhook", "auth": "slack", "secret": "KEY", "header": "X"}, {("header",): "only with auth token"}),
        ({"type": "webhook", "auth": "hmac", "secret": "KEY", "tolerance": 9}, {("tolerance",): "auth stripe"}),
        ({"type": "webhook", "auth": "none", "dedupe_header": "X", "dedupe_field": "id"}, {("dedupe_field",): "both"}),
        ({"type": "webhook", "auth": "none", "challenge_secret": "KEY"}, {("challenge_secret",): "with challenge"}),
        ({"type": "email", "imap": "imaps://ada@host"}, {(): "or connection"}),
        ({"type": "email", "imap": "imaps://ada@host", "secret": "A", "connection": "b"}, {("connection",): "both"}),
        ({"type": "poll"}, {(): "either url or function"}),
        ({"type": "rss", "url": "file:///etc/passwd"}, {("url",): "http://"}),
        ({"type": "email", "imap": "imaps://ada:hunter-2@host", "secret": "KEY"}, {("imap",): "holds a password"}),
        ("webhook", {(): "must be a mapping"}),
    ],
)
def test_every_problem_is_named_at_its_key_and_no_credential_is_quoted(given, expected):
    problems = trigger_problems(given)
    assert {path for path, _ in problems} == expected.keys()
    for path, words in expected.items():
        assert any(at == path and words in sentence for at, sentence in problems), problems
    assert "hunter-2" not in str(problems)


@seeded
@given(st.sampled_from(list(KINDS)), st.data())
def test_any_mapping_is_a_trigger_or_has_problems(kind, data):
    likely = st.sampled_from(["none", "KEY", "5m", "https://a/", "http://[", "* * * * L", "UTC", "../x", "a@b"])
    mapping = data.draw(st.dictionaries(st.sampled_from(KINDS[kind]), likely | values, max_size=3)) | {"type": kind}
    if trigger_problems(mapping):
        with pytest.raises(InvalidInput):
            parse_trigger(mapping)
    else:
        assert parse_trigger(mapping).__struct_config__.tag == kind


@seeded
@given(st.lists(values), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]), st.booleans())
def test_json_is_read_in_any_encoding_and_packed(value, encoding, packed):
    data = json.dumps(value, ensure_ascii=False).encode(encoding)
    assert read_body(gzip.compress(data) if packed else data, "application/json", "gzip" * packed)["body"] == value


@seeded
@given(st.dictionaries(st.text(min_size=1), st.text()))
def test_a_form_is_read_back(fields):
    assert read_body(urlencode(fields).encode(), FORM)["body"] == fields


@pytest.mark.parametrize(
    ("content_type", "raw", "body", "text"),
    [
        (FORM, b'{"a": 1}', {"a": 1}, '{"a": 1}'),  # as curl labels it
        (f"{FORM}; charset=ISO-8859-1", b"a=%E9", {"a": "é"}, "a=%E9"),
        (FORM, b"a=%E9", None, "a=%E9"),
        ("Application/Vnd.Api+JSON; charset=nonsense", b"7", 7, "7"),
        ("application/json", b'"\xe9"', None, None),
        (f"{FORM}; charset=ISO-8859-1", b"a=5+%80", {"a": "5 €"}, "a=5+%80"),
        (f"{FORM}; charset=Shift_JIS", b"a=%83A%87%40", {"a": "ア①"}, "a=%83A%87%40"),
        ("application/json; charset=gb2312", '"訂單"'.encode("gbk"), "訂單", '"訂單"'),
        ("text/plain; charset=utf-8", "Größe ".encode() + b"\xff", None, "Größe \ufffd"),
        ("text/xml", b"<?xml version='1.0' encoding='cp1252'?>\x80", None, "<?xml version='1.0' encoding='cp1252'?>€"),
        ("text/plain", b"caf\xe9", None, "café"),
        ("multipart/form-data; boundary=x", b'--x\r\nContent-Disposition: form-data; name="a"\r\n\r\ncut', None, None),
    ],
)
def test_a_body_is_read_by_what_it_says_of_itself_and_never_guessed_at(content_type, raw, body, text):
    assert read_body(raw, content_type) == {"body": body, "text": text, "files": [], "raw": raw}


@seeded
@given(damaged([body for _, body, _ in BODIES]), damaged([label.encode() for label, _, _ in BODIES]))
def test_any_body_can_be_stored_with_its_bytes(raw, label):
    assert codec.decode(codec.encode(read_body(raw, label.decode(errors="surrogateescape"))))["raw"] == raw


def fired(*feeds):
    known, titles = set(), []
    for feed in feeds:
        for item in read_feed(feed, "https://example.com/feed"):
            titles += [item.value["title"]] * known.isdisjoint(item.known_by)
            known.update(item.marks)
    return titles


def test_an_edited_item_is_known_again_and_another_with_its_guid_is_not():
    a, retitled, moved = entry("a"), entry("A", guid="a", link="https://example.com/a"), entry("a", link="/moved")
    assert fired(rss(a), rss(retitled), rss(moved)) == ["a"]
    assert fired(rss(a), rss(entry("b", guid="a"))) == ["a", "b"]
    assert fired(rss(a), rss(entry("b", guid="a", link="https://example.com/a"), a)) == ["a", "b"]
    assert fired(rss(entry("daily", day=1, guid=None), entry("daily", day=2, guid=None))) == ["daily", "daily"]
    whole = rss(entry("b"), entry("a long title", guid=None))
    assert fired(whole[: whole.index(b"long")], whole) == ["b", "a long title"]


@seeded
@given(st.lists(st.lists(st.integers(0, 11), max_size=8), max_size=4))
def test_each_item_fires_once_in_whatever_order_and_company_it_comes(feeds):
    def item(n):
        return entry(f"t{n}", day=n % 4, guid=("", None, "shared")[n % 3])

    assert sorted(fired(*(rss(*map(item, feed)) for feed in feeds))) == sorted({f"t{n}" for f in feeds for n in f})


def test_a_stray_byte_garbles_no_other_title_and_a_guid_stays_as_it_was_written():
    feed = rss(entry("Zoë", guid=None), "<item><title>b</title><guid>17</guid></item>")
    assert fired(feed, feed.replace(b"News", b"News\xff")) == ["b", "Zoë"]
    assert read_feed(feed, "https://example.com/feed")[0].value["id"] == "17"


def test_an_atom_entry_has_its_fields_and_marks_never_change():
    atom = """<?xml version="1.0" encoding="ISO-8859-1"?><feed xmlns="http://www.w3.org/2005/Atom"><entry>
        <id>urn:1</id><title>Café</title><link href="/1"/><updated>2026-01-02T03:04:05+01:00</updated>
        <author><name>Ada</name></author><category term="news"/><summary>Short</summary><content>Long</content>
        <link rel="enclosure" href="https://example.com/1.mp3" type="audio/mpeg"/></entry></feed>"""
    assert read_feed(atom.encode("latin-1"), "https://example.com/feed", "text/xml")[0].value == {
        "id": "urn:1",
        "title": "Café",
        "link": "https://example.com/1",
        "summary": "Short",
        "content": "Long",
        "author": "Ada",
        "published": datetime(2026, 1, 2, 2, 4, 5, tzinfo=UTC),
        "tags": ["news"],
        "enclosures": [{"url": "https://example.com/1.mp3", "type": "audio/mpeg"}],
    }
    assert mark("guid", "urn:1").hex() == "18127fecfc892734d87050ad52d8edc6"


@pytest.mark.parametrize(
    ("declared", "served", "codec", "title"),
    [
        ("gb2312", "", "gbk", "訂單已收到，谢谢"),
        ("windows-874", "", "cp874", "สวัสดี"),
        ("", "text/xml; charset=Shift_JIS", "cp932", "注文①"),
        ("iso-8859-1", "", "cp1252", "It’s 5 €"),
        ("windows-1251", "text/xml; charset=utf-8", "cp1251", "Привет"),
        ("utf-8", "", "cp1252", "Größe"),
        ("utf-16", "text/xml; charset=utf-8", "utf-16", "Größe"),
    ],
)
def test_a_feed_is_read_by_the_label_that_fits_it(declared, served, codec, title):
    feed = f'<?xml version="1.0" encoding="{declared}"?>' * bool(declared) + rss(entry(title)).decode()
    assert read_feed(feed.encode(codec), "https://example.com/feed", served)[0].value["title"] == title


@pytest.mark.parametrize(
    ("content_type", "raw", "limit"),
    [
        ("application/json", b"[" * 150 + b"]" * 150, "nested more than 100 deep"),
        ("application/json", b"[" * 1_000_000, "nested more than 100 deep"),
        (FORM, b"a=1&" * 1_000_000, "10,000 fields"),
        (
            "multipart/form-data; boundary=x",
            b'--x\r\nContent-Disposition: form-data; name="a"\r\n\r\n1\r\n' * 10_001 + b"--x--\r\n",
            "10,000 fields",
        ),
    ],
    ids=["deep", "deeper", "form", "multipart"],
)
def test_a_body_past_a_limit_is_refused_by_its_name(content_type, raw, limit):
    with pytest.raises(TooLarge, match=limit):
        read_body(raw, content_type)
