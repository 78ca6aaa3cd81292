from decimal import Decimal

from pydantic import BaseModel, ConfigDict, Field, field_validator


class NewOrder(BaseModel):
    reference: str = Field(pattern=r"^[\w-]{1,50}$")
    sku: str
    quantity: int = Field(1, ge=1, le=1000)
    card: str


class OrderOut(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    reference: str
    status: str
    total: Decimal
    charge_id: str


class Charge(BaseModel):
    """The provider's answer. It counts in cents, and we do not."""

    id: str
    amount: Decimal = Field(validation_alias="cents")

    @field_validator("amount")
    @classmethod
    def from_cents(cls, cents: Decimal) -> Decimal:
        return cents / 100


class Decline(BaseModel):
    error: str
