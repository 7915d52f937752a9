"""What to launch."""

from dataclasses import dataclass
from ipaddress import IPv4Network

#: Every resource of one launch carries this tag, with the launch's name as its value.
TAG = "cpm-dask-launch"
SCHEDULER_PORT = 8786


@dataclass(frozen=True)
class Plan:
    """One launch. The fields are the launcher's flags, with times in seconds."""

    name: str
    region: str
    subnet: str
    ami: str
    image: str
    allow: tuple[IPv4Network, ...]
    public: bool
    workers: int
    processes: int | None
    instance_type: str
    instance_profile: str | None
    spot: bool
    bootstrap: tuple[str, ...]
    lifetime: float
    startup_timeout: float
    command: tuple[str, ...]
