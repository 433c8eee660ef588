"""Files that tell of a link. In most, five packets took 10 ms, never came, 30 ms, 0.5 ms and never came."""

import math

import numpy as np
import pytest

import farstate
from channel_emulator.fitting.counter import counted_on
from channel_emulator.fitting.files import read_measured
from runtime.errors import InputError

FIVE = [10, math.inf, 30, 0.5, math.inf]

LINUX = """PING host (192.0.2.1) 56(84) bytes of data.
64 bytes from host (192.0.2.1): icmp_seq=1 ttl=64 time=10.0 ms
From 192.0.2.9 icmp_seq=2 Destination Host Unreachable
no answer yet for icmp_seq=3
64 bytes from host (192.0.2.1): icmp_seq=4 ttl=64 time=0.500 ms
64 bytes from host (192.0.2.1): icmp_seq=3 ttl=64 time=30.0 ms
64 bytes from host (192.0.2.1): icmp_seq=3 ttl=64 time=31.0 ms (DUP!)
^C
--- host ping statistics ---
5 packets transmitted, 3 received, +1 duplicates, +1 errors, 40% packet loss, time 4005ms
rtt min/avg/max/mdev = 0.5/13.5/30.0/12.3 ms
"""
MACOS = """PING host (192.0.2.1): 56 data bytes
64 bytes from 192.0.2.1: icmp_seq=0 ttl=64 time=10.000 ms
Request timeout for icmp_seq 1
64 bytes from 192.0.2.1: icmp_seq=2 ttl=64 time=30.000 ms
64 bytes from 192.0.2.1: icmp_seq=3 ttl=64 time=0.500 ms
ping: sendto: No route to host
Request timeout for icmp_seq 4
"""
BUSYBOX = (
    "".join(line for line in MACOS.replace("icmp_seq=", "seq=").splitlines(True) if "timeout" not in line)
    + "\n--- host ping statistics ---\n5 packets transmitted, 3 packets received, 40% packet loss\n"
)
RUSSIAN_LINUX = (
    LINUX.replace("time=", "время=").replace(" ms", " мс").replace(".0 ", ",0 ").replace("0.500", "0,500")
).replace("packets transmitted", "пакетов передано")


def windows(heading, reply, lost, counts, ending="\r\n"):
    replies = [reply.format(time) for time in ("=10", "=30", "<1")]
    lines = [
        "",
        heading,
        replies[0],
        lost,
        *replies[1:],
        lost,
        "",
        "192.0.2.1:",
        "    " + counts.format(5, 3, 2),
    ]
    return ending.join([*lines, "ms:", "    Min = 0ms, Max = 30ms, Avg = 13ms", "Control-C", "^C", "C:\\>"])


ENGLISH = (
    "Pinging 192.0.2.1 with 32 bytes of data:",
    "Reply from 192.0.2.1: bytes=32 time{}ms TTL=64",
    "Request timed out.",
    "Packets: Sent = {}, Received = {}, Lost = {} (40% loss),",
)
PINGS = {
    "linux": LINUX,
    "linux -D": "".join(
        f"[1700000000.5] {line}" if "seq" in line else line for line in LINUX.splitlines(True)
    ),
    "linux, Russian": RUSSIAN_LINUX,
    "coloured": "".join(f"\x1b[1;32m{line}\x1b[0m\n" for line in LINUX.splitlines()),
    "dated": "".join(f"2026-12-19 12:00:00 {line}" for line in LINUX.splitlines(True)),
    "macos": MACOS,
    "macos ping6": MACOS.replace(
        "PING host (192.0.2.1): 56 data bytes", "PING6(56=40+8+8 bytes) ::1 --> ::1"
    ).replace("ttl", "hlim"),
    "busybox": BUSYBOX,
    "windows": windows(*ENGLISH),
    "windows, PowerShell": windows(*ENGLISH).encode("utf-16"),
    "windows, doubled line ends": windows(*ENGLISH, ending="\r\r\n"),
    "windows, unreachable": windows(
        *ENGLISH[:2], "Reply from 192.0.2.9: Destination host unreachable.", ENGLISH[3]
    ),
    "windows, IPv6": windows(ENGLISH[0], "Reply from ::1: time{}ms ", *ENGLISH[2:]),
    "windows, German": windows(
        "Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:",
        "Antwort von 192.0.2.1: Bytes=32 Zeit{}ms TTL=64",
        "Zeitüberschreitung der Anforderung.",
        "Pakete: Gesendet = {}, Empfangen = {}, Verloren = {}\r\n    (40% Verlust),",
    ).encode("cp850"),
    "windows, French": windows(
        "Envoi d'une requête 'Ping'  192.0.2.1 avec 32 octets de données\xa0:",
        "Réponse de 192.0.2.1\xa0: octets=32 temps{} ms TTL=64",
        "Délai d'attente de la demande dépassé.",
        "Paquets\xa0: envoyés = {}, reçus = {}, perdus = {} (perte 40%),",
    ).encode("cp850"),
    "windows, Russian": windows(
        "Обмен пакетами с 192.0.2.1 по с 32 байтами данных:",
        "Ответ от 192.0.2.1: число байт=32 время{}мс TTL=64",
        "Превышен интервал ожидания для запроса.",
        "Пакетов: отправлено = {}, получено = {}, потеряно = {}",
    ).encode("cp866"),
    "windows, Chinese": windows(
        "正在 Ping 192.0.2.1 具有 32 字节的数据:",
        "来自 192.0.2.1 的回复: 字节=32 时间{}ms TTL=64",
        "请求超时。",
        "数据包: 已发送 = {}，已接收 = {}，丢失 = {} (40% 丢失)，",
    ).encode("gbk"),
    "windows, Japanese": windows(
        "192.0.2.1 に ping を送信しています 32 バイトのデータ:",
        "192.0.2.1 からの応答: バイト数 =32 時間 {}ms TTL=64",
        "要求がタイムアウトしました。",
        "パケット数: 送信 = {}、受信 = {}、損失 = {} (40% の損失)、",
    ).encode("cp932"),
}
TABLES = {
    "delays": "n,latency (us)\n1,10000\n2,\n3,30000\n4,500\n5,NaN\n",
    "timed, newest first": "time,delay_ms\n5,\n4,0.5\n3,30\n2,\n1,10\n",
    "out of order": "Seq,delay_ms\n7,10\n10,0.5\n9,30\n11,\n",
    "newest first": "seq;rtt (ms)\n11;\n10;0,5\n9;30\n7;10\n",
    "wrapping": "seqNo,delay_ms\n65534,10\n0,30\n1,0.5\n2,\n",
    "flagged as received": "id,ping_ms,success\n1,10,true\n3,30,true\n4,0.5,true\n5,0,false\n",
    "flagged, with no number": "rtt_ms,lost\n10,0\n-1,1\n30,0\n0.5,0\ntimeout,1\n",
    "ping's own names": "icmp_seq,ttl,time_ms\n1,64,10\n3,64,30\n4,64,0.5\n5,,\n",
    "never as 0": "tx_ms,rx_ms\n100,110\n200,0\n300,330\n400,400.5\n500,0\n",
    "flagged": "delay_ms,lost\n10,0\n0,1\n30,0\n0.5,0\n0,1\n",
    "times": "t_send,t_recv\n1700000002,1700000002.03\n1700000000,1700000000.01\n1700000001,\n"
    "1700000003,1700000003.0005\n1700000004,\n",
    "numbered times": "seq tx_us rx_us\n1 0 10000\n3 2000 32000\n4 3000 3500\n5 4000 NA\n",
}


@pytest.mark.parametrize("content", (PINGS | TABLES).values(), ids=PINGS | TABLES)
def test_each_form_gives_the_same_fates(write, content):
    measured = read_measured(write("link.txt", content))
    assert (measured.delays * 1000).tolist() == pytest.approx(FIVE)
    assert measured.doubts == ()


@pytest.mark.parametrize("name", ["linux", "macos", "windows"])
def test_several_runs_of_ping_follow_one_another(write, name):
    assert (
        read_measured(write("link.txt", (PINGS[name] + "\n") * 2)).delays * 1000
    ).tolist() == pytest.approx(FIVE * 2)


def test_losses_before_the_first_reply_and_with_no_reply_count(write):
    late = LINUX.replace(
        "64 bytes from host (192.0.2.1): icmp_seq=1 ttl=64 time=10.0 ms\nFrom 192.0.2.9 icmp_seq=2", ""
    )
    silent = LINUX.split("\n")[0] + "\n--- h ---\n3 packets transmitted, 0 received, 100% packet loss"
    assert np.isinf(read_measured(write("a.txt", late)).delays).tolist() == [True, True, False, False, True]
    assert read_measured(write("b.txt", silent)).delays.tolist() == [math.inf] * 3


def test_pings_sequence_wraps_many_times_and_in_an_outage(write):
    kept = [index for index in range(1, 140_000) if not 65_000 <= index < 66_000]
    text = "".join(f"64 bytes from h: icmp_seq={index % 65536} ttl=9 time=1 ms\n" for index in kept)
    measured = read_measured(write("link.txt", text))
    assert (np.flatnonzero(np.isfinite(measured.delays)) + 1).tolist() == kept


@pytest.mark.parametrize(
    ("text", "delays", "doubt"),
    [
        ("seq\n254\n255\n1\n", [math.nan, math.nan, math.inf, math.nan], "wrap at 256"),
        ("sent,received\n100,90.5\n101,91.75\n", [0, 0.25], "the clocks differ"),
        ("seq,took\n1,5\n2,6\n", [math.nan] * 2, "if they are in 'took'"),
        (windows(*ENGLISH[:2], "a remark", ENGLISH[3]), [0.01, 0.03, 0.0005], "it sent 5 packets"),
    ],
)
def test_what_had_to_be_assumed_is_said(write, text, delays, doubt):
    measured = read_measured(write("link.txt", text))
    assert measured.delays.tolist() == pytest.approx(delays, nan_ok=True)
    assert doubt in measured.doubts[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "cannot tell which of 'a', 'b' holds the delays"),
        ("delay_ms,rtt_ms\n1,2\n", "name one with --column"),
        ("delay_ms\n1\n-1\n", "line 3, column 'delay_ms': expected a delay of 0 or more"),
        ("seq\n1\n2\n999999999\n", "the limit is 10,000,000"),
        ("".join(line for line in LINUX.splitlines(True) if "seq" not in line), "only ping's summary"),
    ],
)
def test_what_is_doubtful_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_measured(write("link.txt", text))


def test_a_restart_just_after_some_late_packets_is_still_a_restart():
    counted, doubts = counted_on([*range(50), 53, 50, 51, 52, 54, *range(40)], 2**16, range(95))
    assert len({*counted}) == 95 and "restarts" in doubts[0]


@pytest.mark.parametrize(("unit", "seconds"), [("ns", 1e-9), ("min", 60), ("d", 86_400)])
def test_delays_may_be_in_any_unit_that_a_time_may(write, unit, seconds):
    found = farstate.fit(write("t.csv", f"seq,delay ({unit})\n0,1\n1,2\n2,1\n"))
    assert found["delay_ms"]["max"] == pytest.approx(2000 * seconds)
