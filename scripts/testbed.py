"""Chooses the devices of the Compose testbed, and their data. Then run `docker compose up`.

  python3 scripts/testbed.py --devices pi4=6,pi5=2  # on shares of the bundled digits
  python3 scripts/testbed.py --data logs            # a pi4 for each file in that folder
  python3 scripts/testbed.py                        # back to the four default devices

It writes docker-compose.override.yml, and needs nothing but Python.
"""

import argparse
import json
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
OVERRIDE = ROOT / "docker-compose.override.yml"
KINDS = sorted(path.stem for path in (ROOT / "common/_machines/processors").glob("*.json"))
DEFAULT_NAMES = ["laptop-1", "pi4-1", "pi4-2", "pi5-1"]
COMMAND = "device join=/invite/device.join once=true disclose=true out=/out"
FIRST_LINE = "# Written by scripts/testbed.py.\n"
MOST_DEVICES = 200


def kinds_of(text: str) -> list[str]:
    """From pi4=2,laptop to a kind for each device."""
    kinds = []
    for part in re.split(r"[,\s]+", text.strip().lower()):
        kind, _, count = part.partition("=")
        if kind not in KINDS or not re.fullmatch(r"([1-9]\d{0,2})?", count):
            raise ValueError(f"--devices {part}: write KIND or KIND=COUNT, with {', '.join(KINDS)}")
        kinds += [kind] * int(count or 1)
    return kinds


def files_in(folder: Path) -> list[Path]:
    """A subfolder, as of images, counts as one device's data too."""
    if not folder.is_dir():
        raise ValueError(f"--data {folder}: there is no such folder")
    stray = re.compile(r"[.~_].*|readme.*|thumbs\.db|desktop\.ini", re.IGNORECASE)
    files = sorted(path for path in folder.resolve().iterdir() if not stray.fullmatch(path.name))
    if not files:
        raise ValueError(f"--data {folder}: the folder needs a file for each device")
    return files


def named_devices(kinds: list[str], files: list[Path]) -> dict[str, Path | None]:
    """Each device's name and its data, in the order of the names, as the server has them."""
    if files and len(kinds) == 1:
        kinds = kinds * len(files)
    if files and len(kinds) != len(files):
        raise ValueError(f"--devices names {len(kinds)} devices, but --data has {len(files)} files")
    if len(kinds) > MOST_DEVICES:
        raise ValueError(f"a testbed has at most {MOST_DEVICES} devices; `mecfl run` emulates more")
    names = [f"{kind}-{kinds[: place + 1].count(kind)}" for place, kind in enumerate(kinds)]
    return dict(sorted(zip(names, files or [None] * len(names), strict=True)))


def device_service(name: str, file: Path | None) -> dict[str, Any]:
    """It mounts its own key, folder, records and data, and nothing else."""
    command = COMMAND
    volumes: list[Any] = [f"{name}:/invite:ro", f"./devices/{name}:/out", f"{name}-state:/state"]
    if file:
        inside = "/data/" + re.sub(r"[^A-Za-z0-9._-]", "_", file.name)
        source = str(file).replace("$", "$$")
        volumes.append({"type": "bind", "source": source, "target": inside, "read_only": True})
        command += f" data.path={inside}"
    return {
        "image": "mecfl-testbed",
        "pull_policy": "never",
        "init": True,
        "command": command + " ${MECFL_DEVICE_ARGS:-}",
        "depends_on": {"server": {"condition": "service_healthy"}},
        "volumes": volumes,
    }


def override(devices: dict[str, Path | None]) -> dict[str, Any]:
    names = {"MECFL_DEVICES": " ".join(devices)}
    services: dict[str, Any] = {name: {"profiles": ["unused"]} for name in DEFAULT_NAMES}
    services |= {name: device_service(name, file) for name, file in devices.items()}
    services["setup"] = {"environment": names, "volumes": [f"{n}:/invite/{n}" for n in devices]}
    own_data = {"MECFL_OWN_DATA": "1"} if any(devices.values()) else {}
    services["server"] = {"environment": names | own_data}
    volumes = [*devices, *(f"{name}-state" for name in devices)]
    return {"services": services, "volumes": {volume: {} for volume in volumes}}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--devices", help=f"such as pi4=6,pi5=2. Kinds: {', '.join(KINDS)}")
    parser.add_argument("--data", type=Path, help="a folder with a file for each device")
    parser.add_argument("--out", type=Path, default=OVERRIDE, help="where the settings go")
    asked = parser.parse_args()
    if asked.out.exists() and not asked.out.read_bytes().startswith(FIRST_LINE.encode()):
        parser.error(f"{asked.out} is a file of your own; move it away")
    if not (asked.devices or asked.data):
        asked.out.unlink(missing_ok=True)
        print(f"The testbed has its default devices: {', '.join(DEFAULT_NAMES)}")
        return
    try:
        files = files_in(asked.data) if asked.data else []
        devices = named_devices(kinds_of(asked.devices or "pi4"), files)
    except ValueError as error:
        parser.error(str(error))
    content = json.dumps(override(devices), indent=2, ensure_ascii=False)
    asked.out.write_bytes(f"{FIRST_LINE}{content}\n".encode())
    for name, file in devices.items():
        print(f"{name}: {file or 'a share of the bundled digits'}")
    print("Now run: docker compose up --remove-orphans")


if __name__ == "__main__":
    main()
