"""A model answers a question, and its text goes to the run's stream as it is written."""

import os

import perdure
from perdure import flow, step
from perdure.actions import agent

# All workers together stay within what the provider allows.
MODEL = perdure.Limit("model", rate="500/m", concurrency=20)


@step
async def choose_model() -> str:
    # In a step, so that a run keeps its model when the setting changes.
    return os.environ["CHAT_MODEL"]


@flow
async def chat(question: str) -> str:
    answer = await agent(question, model=await choose_model(), stream=True, stall="60s", limit=MODEL, retries=3)
    return answer["text"]
