"""A bad network in front of a gateway on loopback: python3 -B tests/buckets/proxy http://127.0.0.1:PORT [CERTIFICATE KEY]

With a certificate it speaks HTTPS. It prints its own endpoint. Then each line of standard input is an order, as a JSON
array of a name and an object of arguments, and gets a line of JSON in reply. The orders are the methods of `Network`
that `ORDERS` names. It ends with its input.
"""

import json
import socket
import ssl
import sys
import threading
from urllib.parse import urlsplit

from network import Network
from relay import accept

ORDERS = ("hinder", "mend", "held", "deliver", "shape", "log", "counts", "forget")


def main() -> None:
    gateway = urlsplit(sys.argv[1] if len(sys.argv) in (2, 4) else "")
    if gateway.scheme != "http" or gateway.hostname != "127.0.0.1" or gateway.port is None:
        raise SystemExit(__doc__)
    network = Network()
    listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
    scheme = "http"
    if len(sys.argv) == 4:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(sys.argv[2], sys.argv[3])
        scheme, listener = "https", context.wrap_socket(listener, server_side=True, do_handshake_on_connect=False)
    threading.Thread(target=accept, args=(listener, gateway.port, network), daemon=True).start()
    print(json.dumps(f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"), flush=True)
    for line in sys.stdin:
        order, arguments = json.loads(line)
        if order not in ORDERS:
            raise SystemExit(f"unknown order: {order}")
        print(json.dumps(getattr(network, order)(**arguments)), flush=True)


main()
