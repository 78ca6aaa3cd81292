"""Django's ORM in steps."""

import asyncio

import pytest

from tests.support.waiting import until

SETTINGS = """
    from urllib.parse import parse_qsl, urlsplit
    url = urlsplit(os.environ["PERDURE_DATABASE_URL"])
    INSTALLED_APPS = ["django.contrib.contenttypes", "django.contrib.auth"]
    DATABASES = {"default": {
        "ENGINE": "django.db.backends.postgresql", "NAME": url.path[1:], "USER": url.username, "PASSWORD": url.password,
        "HOST": url.hostname or "", "PORT": url.port or "", "CONN_MAX_AGE": 600,
        "OPTIONS": {"application_name": "shop", **dict(parse_qsl(url.query))},
    }}
"""
APP = """
    from asgiref.sync import sync_to_async
    from django.contrib.auth.models import User  # only works once Django is set up
    from django.db import connection

    def select(number):
        with connection.cursor() as cursor:
            cursor.execute("SELECT %s, pg_sleep(0.05)", [number])
            return cursor.fetchone()[0]

    select(0)

    @step
    async def through_asgiref(number: int) -> int:
        return await sync_to_async(select)(number)

    @step
    async def through_a_thread(number: int) -> int:
        return await asyncio.to_thread(select, number)

    steps = [step(select), through_asgiref, through_a_thread]

    @flow(max_parallel_steps=30)
    async def selecting(count: int) -> list[int]:
        return await asyncio.gather(*(steps[number % 3](number) for number in range(count)))
"""
ENV = {"DJANGO_SETTINGS_MODULE": "config.settings"}


@pytest.mark.parametrize("preload", ["auto", "never"])
async def test_steps_leave_no_connection_and_outlive_a_restart(own_postgres, make_cluster, write_app, preload):
    cluster = make_cluster(own_postgres.database_url)
    write_app(SETTINGS, "config/settings.py")
    worker = await cluster.worker(write_app(APP), "--slots", "1", "--preload", preload, env=ENV)
    assert bool(worker.events("executors are forked from the imported app")) == (preload == "auto")

    async def none_left():
        return not await cluster.sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'shop'")

    assert await cluster.result("selecting", count=60) == list(range(60))
    await until(none_left)
    await asyncio.to_thread(own_postgres.restart)
    assert await cluster.result("selecting", count=6) == list(range(6))


async def test_an_app_that_prepares_for_its_settings_sets_django_up_itself(cluster, write_app):
    write_app(SETTINGS + "    SECRET_KEY = os.environ['KEY']", "config/settings.py")
    refused = cluster.launch(write_app(APP), env=ENV)
    assert await refused.exit_code() == 2
    assert "Cannot set Django up: KeyError: 'KEY'" in refused.output

    prepared = "\n    os.environ['KEY'] = 'k'\n    import django\n    django.setup()"
    await cluster.worker(write_app(prepared + APP), env=ENV)
    assert await cluster.result("selecting", count=3) == [0, 1, 2]
