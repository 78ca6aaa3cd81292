"""A flow cannot be a method."""

import pytest

import perdure


@pytest.mark.parametrize("decorate", [perdure.flow, perdure.flow(version=2)])
def test_a_flow_on_a_method_is_refused_where_it_is_defined(decorate):
    with pytest.raises(perdure.InvalidInput, match=r"method .*Shop\.checkout: .* Make it a function of the module"):

        class Shop:
            @decorate
            async def checkout(self, order: str) -> None: ...


def test_a_class_may_still_group_flows_and_a_bound_method_may_be_one(simulator):
    class Shop:
        @staticmethod
        @perdure.flow
        async def grouped(order: str) -> str:
            return order

        async def bound(self, order: str) -> str:
            return order

    assert simulator.run(Shop.grouped("A")) == simulator.run(perdure.flow(Shop().bound)("A")) == "A"
