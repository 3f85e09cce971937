"""Threads that send TCP, single datagrams and UDP batches, in both families, until stopped."""

import contextlib
import random
import socket
import threading

from genroutd.errors import GenroutdError
from tests.integration.hosts import family_of
from tests.vm.damage import cut_at
from tests.vm.stand_in import SOURCE, TARGET

PORT, IP_FREEBIND = 5000, 15


class Load:
    def __init__(self, mesh, addresses):
        self._mesh, self._ended, self._threads = mesh, threading.Event(), []
        for address in addresses:
            for kind, send in (socket.SOCK_STREAM, self._tcp), (socket.SOCK_DGRAM, self._udp):
                server = mesh.socket(TARGET, family_of(address), kind)
                server.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
                server.bind((address, PORT))
                self.repeat(send, server, (address, PORT))

    def repeat(self, work, *arguments):
        def repeat():
            while not self._ended.wait(0.1):
                with contextlib.suppress(OSError, GenroutdError):
                    work(*arguments)

        self._threads.append(threading.Thread(target=repeat))
        self._threads[-1].start()

    def stop(self):
        self._ended.set()
        for thread in self._threads:
            thread.join()

    def _client(self, server):
        with self._mesh.inside(SOURCE):
            client = socket.socket(server.family, server.type)
        client.settimeout(3)
        return client

    def _tcp(self, server, to):
        server.listen()
        server.settimeout(3)
        with self._client(server) as client:
            client.connect(to)
            # Earlier connections may have been given up on, and still wait to be accepted.
            while (accepted := server.accept())[1][1] != client.getsockname()[1]:
                accepted[0].close()
            with accepted[0] as far_end:
                far_end.settimeout(3)
                for sender, receiver in [(client, far_end), (far_end, client)] * 20:
                    left = sender.send(bytes(1_000_000))
                    while left > 0 and not self._ended.is_set():
                        left -= len(receiver.recv(1 << 20)) or left

    def _udp(self, server, to):
        with self._client(server) as client:
            for size in [1, 64, 1200, 3000] * 3:
                client.sendto(bytes(size), to)
            if random.random() < 0.2:
                client.sendmsg([bytes(30_000)], cut_at(1000), 0, to)
        while True:  # Until it is empty, which is an error.
            server.recv(4000, socket.MSG_DONTWAIT)
