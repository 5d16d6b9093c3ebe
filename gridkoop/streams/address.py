"""Where a stream comes from."""

from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from gridkoop.support.errors import GridkoopError

PROTOCOL, PORT = "c37.118", 4712


@dataclass(frozen=True)
class Address:
    """A client that is to `listen` binds the port, for a PMU that sends unasked."""

    text: str
    udp: bool
    host: str
    port: int
    idcode: int
    listen: bool


def is_address(text: object) -> bool:
    """A path has lost the second slash."""
    return str(text).replace("\\", "/").lower().startswith(("tcp:/", "udp:/"))


def address_of(given: object) -> Address:
    scheme, _, rest = str(given).replace("\\", "/").partition(":/")
    text = f"{scheme}://{rest.lstrip('/')}"
    try:
        parts = urlsplit(text)
        query = dict(parse_qsl(parts.query, keep_blank_values=True))
        udp, listen = parts.scheme == "udp", query.pop("listen", None) is not None
        idcode, port = int(query.pop("id", 1)), PORT if parts.port is None else parts.port
        if is_address(text) and parts.hostname and port and not query and (udp or not listen):
            return Address(text, udp, parts.hostname.encode("idna").decode(), port, idcode, listen)
    except ValueError:
        pass
    raise GridkoopError(
        f"'{given}' is not like tcp://HOST:4712, udp://HOST:4713?id=7 or udp://HOST:4713?listen."
    )
