"""What the operator's page is given, around a status that a test has written."""

from cloud_broker.chronicle import Past
from cloud_broker.folder import load_site, write_system
from cloud_broker.status.page import Known
from sim.partition import partition
from tests.services.site import small_case


def known_of(status, folder, past=None):
    if not (folder / "system.toml").exists():
        write_system(partition(small_case()).system, folder, timezone="Europe/Berlin")
    return Known(status, load_site(folder), past or Past(), folder)
