"""Where webhooks may point.

Private and loopback addresses are allowed, since that is where a plant's receivers are. Link-local
ones are not: cloud machines serve their credentials there.
"""

import ipaddress
from collections.abc import Sequence
from fnmatch import fnmatchcase

import httpx

from store.errors import Refused

_NEVER = (ipaddress.ip_network("fd00:ec2::/32"), ipaddress.ip_network("100.100.100.200/32"))
_NAT64 = ipaddress.ip_network("64:ff9b::/96")


class ForbiddenAddress(Refused):
    pass


def _is_listed(
    host: str, address: ipaddress.IPv4Address | ipaddress.IPv6Address, entry: str
) -> bool:
    try:
        return address in ipaddress.ip_network(entry, strict=False)
    except ValueError:
        return fnmatchcase(host.lower(), entry.lower())


def check_address(host: str, text: str, allowed: Sequence[str]) -> None:
    """Refuse an address that `host` resolved to. `allowed` holds networks and host patterns."""
    address = ipaddress.ip_address(text.partition("%")[0])
    if address.version == 6 and (address.ipv4_mapped or address in _NAT64):
        address = ipaddress.IPv4Address(int(address) & 0xFFFFFFFF)
    special = address.is_link_local or address.is_multicast or address.is_unspecified
    if special or any(address in network for network in _NEVER):
        raise ForbiddenAddress(f"url: {address} is a link-local, metadata or non-host address")
    if allowed and not any(_is_listed(host, address, entry) for entry in allowed):
        raise ForbiddenAddress(f"url: {host} is not in ALGEDONIC_WEBHOOK_ALLOW")


def check_url(text: str, allowed: Sequence[str]) -> None:
    """What can be told without the network. Names are checked each time they are resolved."""
    try:
        url = httpx.URL(text)
        host, port = url.host, url.port
    except (httpx.InvalidURL, ValueError) as error:
        raise Refused(f"url: {error}") from None
    if url.scheme not in ("http", "https") or not host or not 0 < (port or 80) < 65536:
        raise Refused("url: give an address such as https://example.org/hook")
    try:
        ipaddress.ip_address(host.partition("%")[0])
    except ValueError:
        return
    check_address(host, host, allowed)
