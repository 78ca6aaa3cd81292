"""The settings of the Django app that the `django` job serves: the apps of a new project, on the worker's database."""

import os

from psycopg.conninfo import conninfo_to_dict

_database = conninfo_to_dict(os.environ["PERDURE_DATABASE_URL"])

SECRET_KEY = "benchmark"
INSTALLED_APPS = [
    f"django.contrib.{name}" for name in ("admin", "auth", "contenttypes", "sessions", "messages", "staticfiles")
]
DATABASES = {
    "default": {"ENGINE": "django.db.backends.postgresql", "NAME": _database.pop("dbname"), "OPTIONS": _database}
}

if os.environ.get("BENCHMARK_THREAD"):
    import threading

    threading.Thread(target=threading.Event().wait, daemon=True).start()
