"""The code in the manual's pages about streams and limits runs."""

import pytest

import perdure
from tests.cli.test_docs import blocks


def page(name):
    names = {"__name__": __name__}
    exec("\n\n".join(blocks(name, "python")), names)
    return names


async def test_the_page_about_streams(simulator):
    code = page("docs/streams.md")
    run = await simulator.start(code["write_book"](["Dawn", "Dusk"]))
    assert await code["read_book"](run) == "Dawn begins here Dusk begins here "

    @perdure.flow
    async def imports() -> int:
        return await code["import_rows"](3000)

    assert await simulator.crash_test(imports()) == 3000


async def test_the_page_about_limits(simulator):
    code = page("docs/limits.md")
    began = simulator.now
    assert len(await simulator.run(code["sync_contacts"](list(map(str, range(501)))))) == 501
    assert (simulator.now - began).total_seconds() == 60
    assert await simulator.run(code["sync_customer"]("ada")) == "updated ada"
    document = simulator.load(*blocks("docs/limits.md", "yaml"), steps=[code["update_contact"]])
    simulator.replace("weather", lambda _request: {"status": 200, "headers": {}, "body": "rain"})
    assert (await simulator.run(document()))["body"] == "rain"
    with pytest.raises(perdure.StepError):
        await code["export_contacts"]()
