"""What a release shipped stays: its migrations and stored bytes as they are, and every name that users can type."""

from pathlib import Path

import pytest

from tests.releases import surface
from tests.releases.checkout import VERSION
from tests.support.cluster import ROOT

HERE = Path(__file__).parent
FROZEN = ["worker/perdure/store/migrations/*.sql", "tests/releases/*.sql", "tests/*/golden.*"]


@pytest.mark.parametrize("pattern", FROZEN)
def test_a_released_file_never_changes(release, pattern):
    names = [path.relative_to(release.folder) for path in release.folder.glob(pattern)]
    assert names
    changed = [name for name in names if (ROOT / name).read_bytes() != (release.folder / name).read_bytes()]
    assert changed == [], "users have these as they were released: put them back, and add a file instead"


def test_the_list_of_released_names_has_all_that_the_release_listed(release):
    listed = (release.folder / "tests/public_api.txt").read_text().splitlines()
    assert set(listed) <= set((HERE / f"{VERSION}.txt").read_text().splitlines())


async def test_no_released_name_argument_flag_route_metric_or_exception_is_gone(cluster):
    released = [line for path in sorted(HERE.glob("*.txt")) for line in path.read_text().splitlines()]
    assert released
    assert surface.broken(released, await surface.present(cluster)) == []


@pytest.mark.parametrize(
    ("released", "now", "holds"),
    [
        ("perdure.f(a, *, b=1)", "perdure.f(a, c=2, *, d=3, b=1)", True),
        ("perdure.f(a)", "perdure.f(a=None, *, key=None)", True),
        ("perdure.f(a, /)", "perdure.f(b, /)", True),
        ("perdure.f(*, a=1)", "perdure.f(a=1)", True),
        ("perdure.f(a, *, b=1)", "perdure.f(a)", False),
        ("perdure.f(a, b=1)", "perdure.f(a, c=2, b=1)", False),
        ("perdure.f(a, b=1)", "perdure.f(a, *, b=1)", False),
        ("perdure.f(a, b=1)", "perdure.f(a, b=2)", False),
        ("perdure.f(a, b=1)", "perdure.f(a, b)", False),
        ("perdure.f(a)", "perdure.f(a, *, b)", False),
        ("perdure.f(a)", "perdure.f(a, /)", False),
        ("perdure.f(*a)", "perdure.f(a)", False),
        ("perdure.f(a) async", "perdure.f(a)", False),
        ("perdure.f(a)", "perdure.g(a)", False),
        ("perdure.C", "perdure.C has: a", True),
        ("(C) has: a", "perdure.C has: a b", True),
        ("(C).f(a)", "(C).f(b)", False),
        ("perdure.C has: a b", "perdure.C has: a c", False),
        ("perdure.E is A B, with the code X", "perdure.E is A, with the code X", False),
        ("GET /a [viewer, 200] x", "GET /a [viewer, 200] y x", True),
        ("GET /a [viewer, 200] x", "GET /a [viewer, 200] y", False),
        ("GET /a [viewer, 200]", "GET /a [admin, 200]", False),
        ("$ perdure run takes: --a --b", "$ perdure run takes: --a", False),
        ("metric m is: counter by=a", "metric m is: gauge by=a", False),
        ("raise perdure.model.errors.Damaged is: PerdureError", "", True),
        ("raise perdure.model.errors.Damaged is: KeyError", "", False),
        ("raise perdure.model.gone.Damaged is: PerdureError", "", False),
    ],
)
def test_an_addition_keeps_a_released_line_and_any_other_change_breaks_it(released, now, holds):
    assert surface.broken([released], [now]) == ([] if holds else [released])
