"""URLs are read as libpq and SQLAlchemy read them, and no message shows a password."""

import os
from contextlib import suppress
from urllib.parse import quote

import pytest
import sqlalchemy
from hypothesis import given, settings
from hypothesis import strategies as st
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from perdure import InvalidInput
from perdure.executor.data_environment import _WHOLE_URL
from perdure.store.options import Host, Options
from perdure.store.urls import parse, redacted

quickly = settings(max_examples=150, derandomize=True, deadline=None, database=None)
texts = st.text(st.sampled_from("ab1 @:/?#&=%+'\"\\,[]é€"), min_size=1, max_size=8)


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://",
        "postgres://ada:s3%40cret@db.test:6543/shop?sslmode=require&channel_binding=require",
        "postgresql://ada:a#b[c]:d@db.test/shop",
        "postgresql://ada@[::1]:5433,[::2]:5434/shop",
        "postgresql://%2Fvar%2Frun%2Fpostgresql/shop",
        "postgresql://ada@localhost/shop?host=/cloudsql/project:region:db&port=5433&user=ada@corp.test",
        "postgresql:///shop?host=::1&options=-c%20search_path%3Dshop",
        "host=db1,db2 port = 5432 dbname=shop password='a b\\'c' sslmode=verify-full",
    ],
)
def test_a_url_means_what_it_means_to_libpq(url):
    assert parse(url) == parse(f" psql '{url}'\r\n") == parse(f'"{url}"') == conninfo_to_dict(url)


@quickly
@given(texts, texts, texts)
def test_any_credentials_come_through_each_way_of_writing_them(user, password, name):
    expected = {"user": user, "password": password, "dbname": name, "host": "db.test"}
    encoded = [quote(part, safe="") for part in (user, password, name)]
    assert parse("postgresql://{}:{}@db.test/{}".format(*encoded)) == expected
    assert parse(make_conninfo(**expected)) == expected
    made = sqlalchemy.URL.create("postgresql+asyncpg", user, password, "db.test", database="shop")
    assert parse(made.render_as_string(hide_password=False)) == expected | {"dbname": "shop"}


@quickly
@given(st.lists(st.sampled_from([*"@:/?#&=%,[] ", "12", "SECRET"]), max_size=6).map("".join))
def test_a_password_that_was_not_encoded_is_read_whole_or_refused_unseen(middle):
    password = f"SECRET{middle}SECRET"
    for url in (f"postgresql://ada:{password}@db.test/shop", f"mysql://ada:{password}@db.test/shop"):
        assert "SECRET" not in redacted(url)
        try:
            assert Options(url).hosts == [Host("db.test", "", 5432)]
        except InvalidInput as error:
            assert "SECRET" not in str(error)


@quickly
@given(st.sampled_from(["", "postgresql://", "host=", "postgres:///?port="]), st.text(max_size=20) | texts)
def test_any_text_is_read_or_refused(start, rest):
    with suppress(InvalidInput):
        assert Options(start + rest).hosts
    assert redacted(start + rest)


@quickly
@given(st.from_regex(_WHOLE_URL, fullmatch=True))
def test_a_url_that_another_workspace_may_give_leaves_nothing_to_the_workers_own_settings(url):
    with suppress(InvalidInput):
        options = parse(url)
        assert options.keys() - {"port", "sslmode"} == {"user", "password", "host", "dbname"}
        assert not set(options["host"]) & set("/,")


def test_sqlalchemys_list_of_hosts_is_read():
    hosts = Options("postgresql+psycopg://ada@/shop?host=db1:5433&host=db2:5434&host=db3").hosts
    assert [(host.name, host.port) for host in hosts] == [("db1", 5433), ("db2", 5434), ("db3", 5432)]


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("postgresql://ada:p@ss@db.test/shop", "an @ out of place.* %40"),
        ("postgresql://ada:12/ss@db.test/shop", "an @ out of place.* %2F"),
        ("postgresql://db.test:99999/shop", "port is not a number"),
        ("sqlite:///shop.db", "must be like postgresql://.* begins with sqlite://"),
        ("host=db.test password=two words", "single quotes"),
        ("host=a,b,c port=1,2", "one port for all"),
        ("service=nowhere", 'service "nowhere" cannot be read'),
        ("postgresql://db.test?sslmode=required", "sslmode must be one of"),
        ("postgresql://db.test?ssl=true&sslmode=disable", "disagree"),
        ("postgresql://db.test?sslmode=require&sslrootcert=system", "needs sslmode=verify-full"),
        ("postgresql://db.test?sslmode=disable&channel_binding=require", "channel_binding=require needs TLS"),
        ("postgresql://db.test?gssencmode=require", "cannot honour the database option gssencmode"),
        ("postgresql://db.test?require_auth=scram-sha-256", "cannot honour the database option require_auth"),
        ("postgresql://db.test?sslcertmode=require", "sslcertmode must be one of"),
        ("postgresql://db.test?connect_timeout=soon", "connect_timeout must be a number"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(url, message):
    with pytest.raises(InvalidInput, match=message):
        Options(url)


def test_variables_and_a_service_fill_gaps_but_do_not_lead_a_url_elsewhere(monkeypatch, tmp_path):
    (tmp_path / "services").write_text("[shop]\nhost=db.test\nport=5433\nsslmode=verify-ca\n")
    for name, value in {"SERVICEFILE": tmp_path / "services", "SERVICE": "shop", "SSLMODE": "require"}.items():
        monkeypatch.setenv(f"PG{name}", str(value))
    options = Options("postgresql:///shop")
    assert (options.hosts, options.sslmode) == ([Host("db.test", "", 5433)], "verify-ca")

    monkeypatch.setenv("PGHOSTADDR", "127.0.0.2")
    options = Options("postgresql://other.test/shop")
    assert (options.hosts, options.sslmode) == ([Host("other.test", "", 5432)], "require")

    monkeypatch.setenv("PGREQUIREPEER", "postgres")
    with pytest.raises(InvalidInput, match="requirepeer"):
        Options("postgresql://other.test/shop")
