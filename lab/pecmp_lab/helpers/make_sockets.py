"""Makes sockets on request and hands them over the Unix socket that is its standard input.

A socket belongs for ever to the cgroup of the process that made it, and an agent protects only
its host's cgroup. Entering the host's network namespace is therefore not enough.
"""

import socket


def main() -> None:
    channel = socket.socket(fileno=0)
    while request := channel.recv(64):
        try:
            with socket.socket(*map(int, request.split())) as made:
                socket.send_fds(channel, [b"0"], [made.fileno()])
        except OSError as error:
            channel.send(str(error.errno).encode())


if __name__ == "__main__":
    main()
