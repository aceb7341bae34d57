"""Other kinds of broker, made of Mosquitto and a relay before it."""

import asyncio
import re
from contextlib import asynccontextmanager


@asynccontextmanager
async def _relayed(mosquitto, refusal_of_5=None, change_answer=bytes):
    async def copy(reader, writer, change):
        try:
            while data := await reader.read(1 << 16):
                writer.write(change(data))
        finally:
            writer.close()

    async def greet(reader, writer):
        hello = await reader.read(1 << 16)
        if b"MQTT\x05" in hello and refusal_of_5 is not None:
            writer.write(refusal_of_5)
            return writer.close()
        answers, requests = await asyncio.open_connection("127.0.0.1", mosquitto.port)
        requests.write(hello)
        both_ways = copy(reader, requests, bytes), copy(answers, writer, change_answer)
        await asyncio.gather(*both_ways, return_exceptions=True)

    async with await asyncio.start_server(greet, "127.0.0.1", 0) as server:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"


def as_it_is(mosquitto):
    return _relayed(mosquitto)


def older_broker(mosquitto):
    """Refuses MQTT 5 as a broker of 3.1.1 does."""
    return _relayed(mosquitto, b"\x20\x02\x00\x01")


def curt_broker(mosquitto):
    """Hangs up on MQTT 5 without a word."""
    return _relayed(mosquitto, b"")


def earlier_mosquitto(mosquitto):
    """Its PUBACK for a message beyond message_size_limit has the reason 0x83 in place of 0x95."""
    return _relayed(mosquitto, None, lambda data: re.sub(rb"(?s)(?<=\x40[\x03\x04]..)\x95", b"\x83", data))
