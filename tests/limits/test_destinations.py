"""The destinations' limits, each at its stated value and one step beyond."""

import pytest

from envbridge.forwarder.outputs.base import Rejected, Unavailable
from tests.outputs.support import connected, stored
from tests.outputs.test_http import write
from tests.outputs.test_kafka import Cluster
from tests.support.basics import record
from tests.support.webhook import Webhook


async def test_three_redirects():
    def count_down(post):
        left = int(post.target[1:])
        return (307, {"Location": f"/{left - 1}"}, "") if left else 204

    async with Webhook(count_down) as hook:
        await write(f"{hook.url}/3")
        with pytest.raises(Unavailable, match="more than 3 redirects"):
            await write(f"{hook.url}/4")
    assert len(hook.records()) == 1


@pytest.mark.integration
async def test_a_kafka_record_of_a_million_bytes():
    def of_size(size):
        [empty] = stored(record(fields={"Info": ""}))
        return stored(record(fields={"Info": "x" * (size - len(empty.body))}))

    cluster = Cluster()
    async with connected(None, f"kafka://{cluster.hosts}/data") as output:
        await output.write(of_size(1_000_000))
        with pytest.raises(Rejected, match="over 1,000,000 bytes"):
            await output.write(of_size(1_000_001))
    assert [len(message.value()) for message in cluster.messages(1)] == [1_000_000]
