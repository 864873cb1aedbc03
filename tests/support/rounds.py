"""Counting the requests to a bucket that wait for one another, without a clock.

Each thread counts its own requests. A job starts from the count of the thread that submits it, and whoever takes its
result goes on from the higher of the two counts.
"""

import threading
from concurrent.futures import ThreadPoolExecutor

import obstore

from bcmap_storage.locations import transfers

_REQUESTS = ("get", "head", "put", "delete", "list", "list_with_delimiter")


class Rounds(threading.local):
    """`count` is the length of the longest chain of requests that this thread has waited for."""

    count = 0


def counted_rounds(patch, trace=lambda *_: None):
    """Count from now on, through a `MonkeyPatch`. `trace` is given each request's round, kind and key."""
    rounds, result = Rounds(), transfers._result

    def counting(name, request):
        def send(client, key, *arguments, **options):
            rounds.count += 1
            trace(rounds.count, name, key)
            return request(client, key, *arguments, **options)

        return send

    class Pool(ThreadPoolExecutor):
        def submit(self, job):
            ended = [rounds.count]

            def run():
                rounds.count = ended[0]
                try:
                    return job()
                finally:
                    ended[0] = rounds.count

            future = super().submit(run)
            future.ended = ended
            return future

    def joined(future):
        try:
            return result(future)
        finally:
            rounds.count = max(rounds.count, future.ended[0])

    for name in _REQUESTS:
        patch.setattr(obstore, name, counting(name, getattr(obstore, name)))
    patch.setattr(transfers, "ThreadPoolExecutor", Pool)
    patch.setattr(transfers, "_result", joined)
    return rounds
