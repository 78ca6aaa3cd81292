"""The example pipeline, and the code of the manual."""

import re
import shutil

import openpyxl

from tests.support.cluster import ROOT
from tests.support.postgres import psql
from tests.support.waiting import PATIENCE

EXAMPLE = ROOT / "examples" / "pipeline"
REVENUE = ["east|2025-01-02|1|250.00", "north|2025-01-02|2|20.00", "south|2025-01-03|1|12.50"]


async def test_the_pipeline_is_killed_midway_and_finishes_on_a_worker_with_none_of_its_files(cluster, tmp_path, s3_url):
    psql(cluster.url, (EXAMPLE / "setup.sql").read_text())
    (disk := tmp_path / "first machine").mkdir()
    path = shutil.copy(EXAMPLE / "orders.csv", disk)
    async with cluster.connection() as holder:
        await holder.execute("BEGIN; LOCK revenue IN SHARE MODE")
        flags = ("--storage", s3_url, "--lease", "1s")
        first = await cluster.worker(EXAMPLE / "app.py", *flags, env={"TMPDIR": str(disk)})
        run = await cluster.start("revenue", path=path)
        await cluster.reaches(run, where=lambda info: len(info.steps) == 4)
        first.destroy()
        shutil.rmtree(disk)

    await cluster.worker(EXAMPLE / "app.py", "--storage", s3_url)
    assert await run.result(PATIENCE) == 3
    assert psql(cluster.url, "TABLE revenue ORDER BY 1").split() == REVENUE
    assert [(step.rows, step.epoch) for step in (await run.info()).steps] == [(5, 1), (1000, 1), (3, 1), (3, 2)]
    assert await cluster.sql("SELECT count(*) FROM perdure.objects") == 0


async def test_the_manuals_flow_and_the_example_document_run(cluster, tmp_path):
    psql(cluster.url, (EXAMPLE / "setup.sql").read_text())
    shutil.copy(EXAMPLE / "orders.csv", tmp_path)
    code, *_ = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "data.md").read_text(), re.DOTALL)
    (tmp_path / "manual.py").write_text(code)
    await cluster.worker(tmp_path / "manual.py")

    run = await cluster.start("report", path="orders.csv")
    assert await run.result(PATIENCE) == 3
    assert sorted(line.message for line in await run.logs()) == ["east 250.00", "north 118.99", "south 12.50"]
    assert openpyxl.load_workbook(tmp_path / "out" / "totals.xlsx").active.max_row == 4

    await cluster.client.publish((EXAMPLE / "revenue.yaml").read_text())
    assert await cluster.result("revenue_graph", path="orders.csv") == 3
    assert psql(cluster.url, "TABLE revenue ORDER BY 1").split() == REVENUE
