import errno
import os
import resource
import select
import struct
import tempfile
from ipaddress import ip_address
from pathlib import Path
from uuid import uuid4

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hatch_build
from pecmp.hashing import HashFunction, HashSpec, flow_hash
from pecmp.packet import UDP, Packet
from pecmp_runtime import bpf, netns
from pecmp_runtime.bpf import cgroup, library, tc

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="BPF needs root")

FRAME = bytes(64)
LOOPBACK = 1


def u32(value):
    return struct.pack("=I", value)


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    output = tmp_path_factory.mktemp("bpf") / "probe.bpf.o"
    hatch_build.compile_program(Path(__file__).with_name("probe.bpf.c"), output)
    return output


@pytest.fixture(scope="module")
def hasher(probe):
    return bpf.load(probe, programs=["hash_to_mark"])


def udp_frame(packet):
    addresses = packet.src.packed + packet.dst.packed
    if packet.src.version == 4:
        header = b"\x08\x00" + struct.pack("!BBH5xBH", 0x45, 0, 28, UDP, 0)
    else:
        header = b"\x86\xdd" + struct.pack("!IHBB", 6 << 28 | packet.flow_label, 8, UDP, 64)
    return bytes(12) + header + addresses + struct.pack("!HH4x", packet.src_port, packet.dst_port)


@st.composite
def packets(draw):
    size = draw(st.sampled_from([4, 16]))
    src = draw(st.binary(min_size=size, max_size=size))
    shared = draw(st.integers(0, size))  # symmetry depends on where the addresses first differ
    dst = src[:shared] + draw(st.binary(min_size=size - shared, max_size=size - shared))
    ports = draw(st.tuples(st.integers(0, 65535), st.integers(0, 65535)))
    label = draw(st.integers(0, 0xFFFFF)) if size == 16 else 0
    return Packet(ip_address(src), ip_address(dst), UDP, *ports, flow_label=label)


@pytest.mark.parametrize("function", HashFunction)
@given(packets(), st.integers(0, 2**32 - 1), st.booleans(), st.booleans())
def test_hashes_are_those_of_the_core(hasher, function, packet, seed, symmetric, label):
    spec = HashSpec(function, seed, symmetric, label)
    hasher.maps["specs"].memory()[:] = spec.pack()
    result = hasher.programs["hash_to_mark"].test_run(udp_frame(packet))
    assert result.context.mark == flow_hash(spec, packet)


def test_a_refusal_is_one_line_that_names_the_verifiers_log(probe, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(bpf.BpfError, match=r"^Linux \S+ refuses the program unsafe") as refusal:
        bpf.load(probe, programs=["unsafe"])
    assert refusal.value.errno == errno.EACCES
    assert "invalid access to packet" in refusal.value.log
    (line,), (file,) = str(refusal.value).splitlines(), tmp_path.iterdir()
    assert line.endswith(f"report the log in {file}")
    assert file.read_text() == refusal.value.log


def test_too_few_open_files_are_not_blamed_on_the_kernel(probe):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    lowest_free = os.open(os.devnull, os.O_RDONLY)
    os.close(lowest_free)
    resource.setrlimit(resource.RLIMIT_NOFILE, (lowest_free + 1, limits[1]))
    try:
        with pytest.raises(bpf.BpfError, match="ulimit -n"):
            bpf.load(probe, programs=["hash_to_mark"])
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_service_that_is_refused_again_and_again_keeps_one_log(probe, tmp_path, monkeypatch):
    monkeypatch.setenv("LOGS_DIRECTORY", str(tmp_path))
    for _ in range(2):
        with pytest.raises(bpf.BpfError, match=f"log in {tmp_path}/verifier-probe.log"):
            bpf.load(probe, programs=["unsafe"])
    assert len(list(tmp_path.iterdir())) == 1


def test_missing_parts_are_named(probe, tmp_path):
    with pytest.raises(bpf.BpfError, match="is missing; reinstall"):
        bpf.load(tmp_path / "absent.o")
    with pytest.raises(bpf.BpfError, match="no map absent"):
        bpf.load(probe, max_entries={"absent": 1})
    with pytest.raises(bpf.BpfError, match="no program absent"):
        bpf.load(probe, programs=["absent"])


def test_a_missing_libbpf_comes_with_its_remedy(monkeypatch):
    monkeypatch.setattr(library, "SONAME", "libabsent.so.1")
    monkeypatch.setattr(library, "OLD_SONAME", "libabsent.so.0")
    with pytest.raises(bpf.BpfError, match="install libbpf"):
        library.libbpf.__wrapped__()


def test_where_only_libbpf_0_exists_the_remedy_is_no_package(monkeypatch):
    monkeypatch.setattr(library, "SONAME", "libabsent.so.1")
    monkeypatch.setattr(library, "OLD_SONAME", "libc.so.6")
    with pytest.raises(bpf.BpfError, match=r"libbpf is too old.*; use Debian 12, Ubuntu 24\.04"):
        library.libbpf.__wrapped__()


def test_loading_resizes_reuses_and_fills_maps(probe):
    first = bpf.load(probe, programs=["report"], max_entries={"runs": 3})
    reuse, initial = {"runs": first.maps["runs"]}, {".rodata.settings": u32(7)}
    second = bpf.load(probe, programs=["report"], reuse=reuse, initial=initial)
    assert first.programs["report"].test_run(FRAME, repeat=2).verdict == 0
    assert second.programs["report"].test_run(FRAME, repeat=3).verdict == 7
    runs = second.maps["runs"]
    assert runs.max_entries == 3
    assert sum(struct.unpack("=I", value)[0] for value in runs.lookup_per_cpu(u32(0))) == 5


@pytest.mark.parametrize("kind", [bpf.Map.HASH, bpf.Map.LPM_TRIE])
def test_batches(kind):
    table = bpf.Map.create(kind, "table", 8, 4, 6000, bpf.Map.NO_PREALLOC)
    entries = {u32(32) + u32(number): u32(number) for number in range(5000)}
    table.update_batch(entries)
    assert dict(table.items()) == entries
    kept, *others = entries
    assert table.delete(others[9])
    table.delete_batch(others)
    assert list(table.keys()) == [kept]
    assert (table.lookup(kept), table.lookup(others[0])) == (u32(0), None)
    with pytest.raises(ValueError, match="have 8 bytes, not 4"):
        table.lookup(u32(0))


def test_a_ring_buffer_is_read_in_order_and_in_batches(probe):
    loaded = bpf.load(probe, programs=["report"])
    ring = bpf.RingBuffer(loaded.maps["marks"], batch=2)
    assert not select.select([ring], [], [], 0)[0]
    for mark in (1, 2, 3):
        loaded.programs["report"].test_run(FRAME, bpf.SkbContext(mark=mark))
    assert ring.read() == [u32(1), u32(2)]
    assert select.select([ring], [], [], 0)[0]
    assert (ring.read(), ring.read()) == ([u32(3)], [])


def test_a_tc_program_and_its_maps_are_found_again(probe):
    with netns.temporary() as namespace, netns.entered(namespace):
        assert tc.attached(LOOPBACK, tc.INGRESS) is None
        for seed in (1, 2):
            loaded = bpf.load(probe, programs=["hash_to_mark"])
            loaded.maps["specs"].update(u32(0), HashSpec(seed=seed).pack())
            tc.attach(loaded.programs["hash_to_mark"], LOOPBACK, tc.INGRESS)
            loaded.close()
        found = tc.attached(LOOPBACK, tc.INGRESS)
        assert found.name == "hash_to_mark"
        assert found.maps()["specs"].lookup(u32(0)) == HashSpec(seed=2).pack()
        assert tc.attached(LOOPBACK, tc.EGRESS) is None
        assert [tc.detach(LOOPBACK, tc.INGRESS) for _ in range(2)] == [True, False]


@pytest.fixture
def own_cgroup():
    mounts = (line.split() for line in Path("/proc/mounts").read_text().splitlines())
    root = next((mount[1] for mount in mounts if mount[2] == "cgroup2"), None)
    if root is None:
        pytest.skip("cgroup v2 is not mounted")
    ours = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
    path = Path(root + ours) / f"pecmp-test-{uuid4().hex}"
    path.mkdir()
    yield path
    path.rmdir()


def test_a_cgroup_program_is_replaced_and_detached(probe, own_cgroup):
    old, new = (bpf.load(probe, programs=["on_socket"]).programs["on_socket"] for _ in range(2))
    hook = cgroup.Hook.SOCK_OPS
    cgroup.attach(old, own_cgroup, hook)
    cgroup.attach(new, own_cgroup, hook, replace=old)
    assert [program.id for program in cgroup.attached(own_cgroup, hook)] == [new.id]
    assert [cgroup.detach(program, own_cgroup, hook) for program in (old, new)] == [False, True]
