"""Makes the tables and two products: python -m service.seed"""

import asyncio
from decimal import Decimal

from .database import Session, engine
from .models import Base, Product


async def main() -> None:
    async with engine.begin() as connection:
        await connection.run_sync(Base.metadata.create_all)
    async with Session.begin() as session:
        await session.merge(Product(sku="tea", price=Decimal("4.35"), stock=1000))
        await session.merge(Product(sku="teapot", price=Decimal("29.90"), stock=0))
    await engine.dispose()


if __name__ == "__main__":
    asyncio.run(main())
