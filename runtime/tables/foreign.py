"""Formats that are not read, so that each can be named along with what to do."""

import re

_AS_CSV = "save it as CSV"
_BINARY = (
    (
        rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\xa1\xb2\x3c\x4d|\x0a\x0d\x0d\x0a...\x00",
        "a packet capture (pcap)",
        "export sequence numbers and times as CSV, with tshark -T fields -E header=y",
    ),
    (rb"ULog\x01\x12\x35", "a PX4 ulog", "convert it with ulog2csv, from pyulog"),
    (rb"#ROSBAG V", "a rosbag", "export one topic with rostopic echo -p -b"),
    (rb"\x89MCAP", "an MCAP file, such as a ROS 2 rosbag", "export one topic as CSV or JSON lines"),
    (rb"SQLite format 3", "an SQLite database, such as a ROS 2 rosbag", "export one table or topic as CSV"),
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook (xls)", f"{_AS_CSV} or xlsx"),
    (rb"MATLAB [57]\.", "a MATLAB file", "save it with writetable"),
    (rb"\x89HDF", "an HDF5 file", _AS_CSV),
    (rb"PAR1\x15", "a Parquet file", _AS_CSV),
    (rb"TDSm", "a TDMS file", f"{_AS_CSV} or lvm"),
    (rb"\x93NUMPY", "a numpy array", "give it to farstate.filter in Python"),
    (rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf", "compressed, and not by gzip", "unpack it first"),
)
_EACH_PACKET = "it has only totals, and bursts need each packet's fate, so measure with ping, fping or irtt"
_TEXT = (
    (r'^\[ ID\] +Interval|"connecting_to":|"test_start":', "iperf3's output", _EACH_PACKET),
    (r'Loss% +Snt|^Mtr_Version,|"mtr":\s*\{', "mtr's report", _EACH_PACKET),
)
MAHIMAHI = (
    "it looks like a Mahimahi trace, which lists the times at which a packet could be sent, and not what "
    "became of any; run ping or irtt inside mm-link, or set the link's rate"
)


def binary_format(data: bytes) -> str | None:
    """In words, with the remedy."""
    return next(
        (f"it is {what}; {how}" for mark, what, how in _BINARY if re.match(mark, data, re.DOTALL)), None
    )


def text_format(text: str) -> str | None:
    start = text[:4000]
    return next(
        (f"it is {what}; {how}" for mark, what, how in _TEXT if re.search(mark, start, re.MULTILINE)), None
    )


def is_mahimahi(text: str) -> bool:
    lines = text[:4000].split("\n")[:-1]
    return (
        len(lines) > 3
        and all(re.fullmatch("[0-9]{1,12}", line) for line in lines)
        and lines == sorted(lines, key=int)
    )
