"""Devices in a vehicle, and their logs."""

from streamsvc_drivers.entry import Entry, content, scheme

CAN_LOG_FORMATS = {  # how each begins, by the suffix that python-can knows it under
    ".asc": r"(?m)^base +(hex|dec) +timestamps\b",
    ".blf": r"\ALOGG[^\n]{0,3}\x00",
    ".csv": r"\Atimestamp,arbitration_id,extended,",
    ".db": r"(?s)\ASQLite format 3.*CREATE TABLE messages\s*\(\s*ts REAL,\s*arbitration_id",
    ".trc": r"\A;(\$FILEVERSION=|##########)",
}
_CANDUMP = r"(?m)(^|\r) *\(\d+\.\d+\) +\S+ +([RT]X . . +)?[0-9A-Fa-f]{3,8}(#| +\[\d)"
_NMEA = r"\$[A-Z]{2}(RMC|GGA|GSV),"


def _is_can_log(source: str, head: str) -> bool:
    return any(content(pattern)(source, head) for pattern in CAN_LOG_FORMATS.values())


ENTRIES = (
    Entry("obd", ".onboard.elm327:ObdAdapter", "obd:///dev/ttyUSB0", scheme("obd")),
    Entry("obd-can", ".onboard.can_bus:ObdOnCan", "obd-can://can0", scheme("obd-can")),
    Entry("j1939", ".onboard.can_bus:J1939Bus", "j1939://can0", scheme("j1939")),
    Entry("can", ".onboard.can_bus:CanBus", "can://can0", scheme("can")),
    Entry("nmea", ".onboard.device:NmeaReceiver", "nmea:///dev/ttyACM0", scheme("nmea")),
    Entry("gpsd", ".onboard.device:Gpsd", "gpsd://localhost", scheme("gpsd")),
    Entry("mdf", ".onboard.logs:Mdf", "drive.mf4", content(r"\A(MDF     |UnFinMF )[2-4]\.")),
    Entry("can-log", ".onboard.logs:ToolLog", "drive.blf", _is_can_log),
    Entry("candump", ".onboard.logs:Candump", "candump.log", content(_CANDUMP)),
    Entry("nmea-log", ".onboard.logs:NmeaLog", "drive.nmea", content(_NMEA)),
)
