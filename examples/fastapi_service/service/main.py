from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Response
from sqlalchemy import update
from sqlalchemy.ext.asyncio import AsyncSession

import perdure

from .database import Session, engine
from .flows import fulfil
from .models import Order, Product
from .schemas import NewOrder, OrderOut
from .settings import settings

workflows = perdure.Client(str(settings.database_url))


@asynccontextmanager
async def lifespan(app: FastAPI):
    async with workflows:  # so a wrong URL or a missing schema stops the server at once
        yield
    await engine.dispose()


async def get_session():
    async with Session() as session:  # what is not committed by the end is rolled back
        yield session


app = FastAPI(lifespan=lifespan)
SessionDep = Annotated[AsyncSession, Depends(get_session)]


@app.post("/orders", status_code=201, response_model=OrderOut)
async def place_order(new: NewOrder, session: SessionDep, response: Response):
    # With the same key, a repeated request waits here for the first one, and gets its run.
    await workflows.start(fulfil(new), key=f"order-{new.reference}", connection=session)
    if order := await session.get(Order, new.reference):
        response.status_code = 200
        return order

    price = await session.scalar(
        update(Product)
        .where(Product.sku == new.sku, Product.stock >= new.quantity)
        .values(stock=Product.stock - new.quantity)
        .returning(Product.price)
    )
    if price is None:
        raise HTTPException(409, "Out of stock.")  # the run is rolled back too
    order = Order(reference=new.reference, sku=new.sku, quantity=new.quantity, total=price * new.quantity)
    session.add(order)
    await session.commit()
    return order


@app.get("/orders/{reference}", response_model=OrderOut)
async def show_order(reference: str, session: SessionDep):
    if order := await session.get(Order, reference):
        return order
    raise HTTPException(404, "There is no such order.")
