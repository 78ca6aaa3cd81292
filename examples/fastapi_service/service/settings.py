from pydantic import HttpUrl, PostgresDsn
from pydantic_settings import BaseSettings


class Settings(BaseSettings):
    database_url: PostgresDsn  # postgresql+asyncpg://...
    payments_url: HttpUrl = HttpUrl("http://127.0.0.1:8100")


settings = Settings()
