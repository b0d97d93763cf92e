"""Which addresses a webhook may connect to: a guard against server-side request forgery.

Private and loopback addresses are allowed, because a plant's receivers usually have them.
Link-local addresses are forbidden, because cloud providers serve a machine's credentials there.
"""

import ipaddress
from collections.abc import Sequence
from fnmatch import fnmatchcase

import httpx

from store.errors import Refused

# Cloud metadata services that are not on a link-local address.
_METADATA_NETWORKS = (
    ipaddress.ip_network("fd00:ec2::/32"),
    ipaddress.ip_network("100.100.100.200/32"),
)
_NAT64 = ipaddress.ip_network("64:ff9b::/96")  # IPv6 addresses that end in an IPv4 address


class ForbiddenAddress(Refused):
    """A webhook may not connect to this address."""


def _matches(host: str, address: ipaddress.IPv4Address | ipaddress.IPv6Address, entry: str) -> bool:
    try:
        return address in ipaddress.ip_network(entry, strict=False)
    except ValueError:
        return fnmatchcase(host.lower(), entry.lower())


def check_address(host: str, text: str, allowed: Sequence[str]) -> None:
    """Raise `ForbiddenAddress` unless `text`, an IP address of `host`, may be connected to.

    `allowed` holds networks and host name patterns. If it is not empty, one of them must match.
    """
    address = ipaddress.ip_address(text.partition("%")[0])
    if address.version == 6 and (address.ipv4_mapped or address in _NAT64):
        address = ipaddress.IPv4Address(int(address) & 0xFFFFFFFF)
    is_special = address.is_link_local or address.is_multicast or address.is_unspecified
    if is_special or any(address in network for network in _METADATA_NETWORKS):
        raise ForbiddenAddress(f"url: {address} is a link-local, metadata or non-host address")
    if allowed and not any(_matches(host, address, entry) for entry in allowed):
        raise ForbiddenAddress(f"url: {host} is not in ALGEDONIC_WEBHOOK_ALLOW")


def check_url(text: str, allowed: Sequence[str]) -> None:
    """Check a URL without using the network. A host name is checked each time it is resolved."""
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
