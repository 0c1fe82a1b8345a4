"""Write what a network's routers need to run on machines of their own: configs, a key and systemd units."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from qosrouted.formats.router_config import Endpoint, parse_endpoint
from qosrouted.formats.write import metric_lines, settings_lines, toml_string
from qosrouted.network.config import RouterConfig, router_configs
from qosrouted.network.errors import InputError, located, quoted
from qosrouted.network.model import Network, file_stem, first_address

KEY_FILE = "qosrouted.key"

_UNIT = """\
[Unit]
Description=qosrouted router {stem}
Wants=network-online.target
After=network-online.target

[Service]
ExecStart=qosrouted run /etc/qosrouted/{stem}.toml --socket /run/qosrouted-{stem}/control.sock
ExecReload=kill -HUP $MAINPID
Restart=on-failure
RestartSec=2
RuntimeDirectory=qosrouted-{stem}
RuntimeDirectoryMode=0700
CapabilityBoundingSet=CAP_NET_ADMIN CAP_NET_BIND_SERVICE
NoNewPrivileges=yes
ProtectSystem=strict

[Install]
WantedBy=multi-user.target
"""


def export(network: Network, directory: Path, overwrite: bool = False) -> list[Path]:
    """Return the files. A key that is already there is kept, and so is an edited file unless `overwrite`."""
    endpoints = _endpoints(network)
    texts = {}
    for name, config in router_configs(network).items():
        stem = file_stem(name)
        texts[directory / f"{stem}.toml"] = _config_text(config, endpoints)
        texts[directory / f"qosrouted-{stem}.service"] = _UNIT.format(stem=stem)
    key = directory / KEY_FILE
    try:
        for path, text in texts.items():
            if not overwrite and path.exists() and path.read_bytes() != text.encode():
                raise InputError(f"{path} is there and differs; nothing was written. Use --force to replace it")
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not key.exists():
            with os.fdopen(os.open(key, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(secrets.token_hex(32) + "\n")
        for path, text in texts.items():
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write to {directory}: {error.strerror}") from None
    return [key, *texts]


def _endpoints(network: Network) -> dict[str, Endpoint]:
    owners: dict[Endpoint, str] = {}
    for router in network.routers:
        with located(f"router {quoted(router.name)}"):
            if router.address is None:
                raise InputError('it has no address; give it one under [routers], like address = "192.0.2.1"')
            endpoint = parse_endpoint(router.address)
            if owners.setdefault(endpoint, router.name) != router.name:
                raise InputError(f"{endpoint} is also the address of {quoted(owners[endpoint])}; give each a port")
    return {name: endpoint for endpoint, name in owners.items()}


def _config_text(config: RouterConfig, endpoints: dict[str, Endpoint]) -> str:
    own = endpoints[config.name]
    addresses = [own.address, *(endpoints[link.neighbor].address for link in config.links)]
    one_family = own.address and all(address and address.version == own.address.version for address in addresses)
    lines = [
        "version = 1",
        f"name = {toml_string(config.name)}",
        f"listen = {toml_string(str(own if one_family else Endpoint('::', own.port)))}",
        f'key_file = "{KEY_FILE}"',
    ]
    if config.prefixes:
        lines += [f"prefixes = {_strings(config.prefixes)}", "", "[tun]", 'name = "qos0"']
        lines.append(f"addresses = {_strings(map(first_address, config.prefixes))}")
    lines += settings_lines(config.classes, config.timers, config.admission)
    for link in config.links:
        lines += ["", "[[links]]", f"id = {link.id}", f"neighbor = {toml_string(link.neighbor)}"]
        lines += [f"address = {toml_string(str(endpoints[link.neighbor]))}", *metric_lines(link.metrics)]
        lines += [f"tags = {_strings(sorted(link.tags))}"] * bool(link.tags) + ["measure = true"] * link.measure
    return "\n".join(lines) + "\n"


def _strings(items: Iterable[object]) -> str:
    return f"[{', '.join(toml_string(str(item)) for item in items)}]"
