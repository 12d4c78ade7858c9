"""Prints a line for `Reader` and one for `AsyncReader`: "ok", or why it cannot read a URL."""

import asyncio
import sys

from ripplerec.store import AsyncReader, Reader, UnavailableError


def ask(url):
    with Reader(url, timeout=30) as reader:
        reader.status()


async def ask_async(url):
    async with AsyncReader(url, timeout=30) as reader:
        await reader.status()


for attempt in (ask, lambda url: asyncio.run(ask_async(url))):
    try:
        attempt(sys.argv[1])
        print("ok")
    except UnavailableError as error:
        print(error)
