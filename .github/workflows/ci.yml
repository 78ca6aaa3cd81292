name: CI

on:
  push:
    branches: [main]
  pull_request:
  # New releases of the dependencies can break a commit that passed.
  schedule:
    - cron: "17 5 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    name: Lint and install
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      # The oldest dependencies have wheels only for the older Pythons.
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - run: make lint
      - run: make test-install

  test:
    name: Python ${{ matrix.python }}, Postgres ${{ matrix.postgres }}
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13", "3.14", "3.15"]
        postgres: ["14", "18"]
    env:
      PERDURE_TEST_DATABASE_URL: postgresql://postgres:postgres@127.0.0.1:55432/postgres
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # the tests of an upgrade take the last release from git
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          allow-prereleases: true
          cache: pip
      # Not a service, which cannot be given settings. All test processes share this one server.
      - name: Start Postgres
        env:
          VERSION: ${{ matrix.postgres }}
        run: |
          docker run --detach --name postgres --publish 127.0.0.1:55432:5432 --shm-size 1g \
            --env POSTGRES_PASSWORD=postgres "postgres:$VERSION" -c max_connections=900
          timeout 60 sh -c 'until docker exec postgres pg_isready --host 127.0.0.1; do sleep 1; done'
      - name: Install the pooler and the checkers of deploy/
        run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq --no-install-recommends pgbouncer prometheus docker-compose
      - run: make test
