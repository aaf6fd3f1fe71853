"""`cellcache encode` and `cellcache decode`: from a plan to coded packets, and back to files."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cellcache.errors import InputError
from cellcache.pipeline.packets.allotment import allot, packets_per_file
from cellcache.pipeline.packets.packet_file import (
    SUFFIX,
    Code,
    Damaged,
    Packet,
    read_packet,
    safe_name,
)
from cellcache.pipeline.packets.reed_solomon import library, rebuild, sha256_of, write_packets
from cellcache.pipeline.params import PathName, Source, source_list
from cellcache.pipeline.runs.plan_file import plan_path, read_plan, tiers_of
from cellcache.progress import log, progress
from cellcache.text import printable

MULTICAST = "_multicast"
"""The folder of the macro station's packets. No cache's folder can have this name."""


def encode(
    plan: PathName,
    files: PathName,
    out: PathName,
    packets: int | None = None,
    multicast: bool = False,
) -> dict[str, Any]:
    """Write each cache's packets to `out/CACHE/ITEM/`. `out` must be new or empty.

    `packets` is how many rebuild a file; by default the plan's fractions decide. With `multicast`,
    `out/_multicast/` gets what the neediest cell lacks of every file in `files`.
    """
    library()
    path, out = plan_path(Path(plan)), Path(out)
    table = read_plan(path)
    cells = [name for name, tier in tiers_of(table, path).items() if tier == "small"]
    caches = sorted(set(table["cache"]))
    packets = packets_per_file(table["fraction"].to_numpy(), len(caches), packets)
    folders: dict[str | None, str] = {None: MULTICAST}
    folders |= {cache: safe_name(cache) for cache in caches}
    written, payload, longest = Counter[str | None](), Counter[str | None](), 0
    with _naming_file_errors():
        allotments = allot(table, Path(files), packets, cells if multicast else None)
        with _new_folder(out) as draft:
            for cache in caches:
                (draft / folders[cache]).mkdir()
            for item, allotment in progress(allotments.items(), "Encoding", len(allotments)):
                counts: dict[str | None, int] = {None: allotment.multicast}
                counts.update(allotment.stored.items())
                code = _encode_item(item, allotment.file, packets, counts, folders, draft)
                written.update(counts)
                payload.update({owner: n * code.payload_bytes for owner, n in counts.items()})
                longest = max(longest, sum(counts.values()))
    totals = {
        owner: {"folder": folder, "packets": written[owner], "bytes": payload[owner]}
        for owner, folder in folders.items()
    }
    sent = totals.pop(None)
    summary = {"items": len(allotments), "packets_per_file": packets, "longest_code": longest}
    return summary | {"caches": totals} | ({"multicast": sent} if multicast else {})


def decode(sources: Source, out: PathName, item: str | None = None) -> dict[str, Any]:
    """Rebuild one file as `out` from packet files, and folders that hold them at any depth.

    `item` says which, if they hold several. Damaged packets are named in warnings and skipped.
    """
    library()
    out = Path(out)
    with _naming_file_errors():
        if out.exists() or out.is_symlink():
            raise InputError(f"{out} exists. Remove it, or name another file to write.")
        by_code, damaged = _gather(source_list(sources), item)
        code = _only_code(by_code, item, len(damaged))
        out.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=out.parent, prefix=".cellcache-") as scratch:
            draft, packets = Path(scratch, "file"), by_code[code]
            rebuild([packets[symbol] for symbol in sorted(packets)[: code.packets]], draft)
            if sha256_of(draft) != code.sha256:
                raise InputError("The packets do not add up to their file. Encode it again.")
            draft.rename(out)
    return {"item": code.item, "size": code.size, "sha256": code.sha256, "damaged": damaged}


def _encode_item(
    item: str,
    file: Path,
    packets: int,
    counts: dict[str | None, int],
    folders: dict[str | None, str],
    out: Path,
) -> Code:
    before = file.stat()
    code = Code(item, before.st_size, sha256_of(file), packets)
    paths: dict[int, Path] = {}
    # Each folder has its own range of symbols, so no two hold the same packet.
    for index, (owner, name) in enumerate(folders.items()):
        if count := counts.get(owner, 0):
            folder = out / name / safe_name(item)
            folder.mkdir(parents=True)
            symbols = range(index * packets, index * packets + count)
            paths |= {symbol: folder / f"{symbol:05}{SUFFIX}" for symbol in symbols}
    if paths:
        write_packets(file, code, paths)
    if (file.stat().st_size, file.stat().st_mtime_ns) != (before.st_size, before.st_mtime_ns):
        raise InputError(f"{printable(str(file))} changed while it was read. Try again.")
    return code


def _gather(
    sources: Iterable[PathName], item: str | None
) -> tuple[dict[Code, dict[int, Packet]], list[str]]:
    """The sound packets by code and symbol, and the paths of the damaged ones."""
    paths: list[Path] = []
    for source in map(Path, sources):
        if not source.exists():
            raise InputError(f"There is nothing at {source}. Give packets, or folders of them.")
        paths += sorted(source.rglob(f"*{SUFFIX}")) if source.is_dir() else [source]
    by_code: dict[Code, dict[int, Packet]] = defaultdict(dict)
    damaged = []
    for path in progress(dict.fromkeys(paths), "Checking packets", len(paths)):
        try:
            # An item may itself be named like a packet, and then its folder is too.
            if not path.is_dir() and (packet := read_packet(path, item)):
                by_code[packet.code][packet.symbol] = packet
        except (Damaged, OSError) as fault:
            log.warning(
                "Skipping the damaged packet %s: %s.", *map(printable, map(str, (path, fault)))
            )
            damaged.append(str(path))
    return by_code, damaged


def _only_code(by_code: dict[Code, dict[int, Packet]], item: str | None, damaged: int) -> Code:
    items = sorted({code.item for code in by_code})
    skipped = f" ({damaged} damaged skipped)" if damaged else ""
    if not items:
        of_item = "" if item is None else f" of '{printable(item)}'"
        raise InputError(
            f"Found no sound packet{of_item}{skipped}. Check the folders and the item."
        )
    if len(items) > 1:
        examples = ", ".join(f"'{printable(name)}'" for name in items[:3])
        raise InputError(f"The packets are of {len(items)} items, such as {examples}. Give --item.")
    missing = {code: code.packets - len(packets) for code, packets in by_code.items()}
    if len({code.sha256 for code in missing if missing[code] <= 0}) > 1:
        raise InputError(
            f"The packets rebuild several versions of '{printable(items[0])}'. Give those of one."
        )
    code = min(missing, key=missing.__getitem__)
    if missing[code] > 0:
        others = " Others are of another version or packet count." if len(missing) > 1 else ""
        raise InputError(
            f"Too few packets of '{printable(code.item)}': {missing[code]} missing. It takes "
            f"{code.packets} and there are {len(by_code[code])}{skipped}.{others} "
            "Add packets from another cache or from the multicast."
        )
    return code


@contextmanager
def _new_folder(out: Path) -> Iterator[Path]:
    """A hidden draft, whose content moves into `out` only once all of it is written."""
    existed = out.exists()
    if existed and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} is in use. Give a new or empty folder for the packets.")
    out.mkdir(parents=True, exist_ok=True)
    try:
        with TemporaryDirectory(dir=out, prefix=".cellcache-") as draft:
            yield Path(draft)
            for entry in list(Path(draft).iterdir()):
                entry.rename(out / entry.name)
    finally:
        if not existed and not any(out.iterdir()):
            out.rmdir()


@contextmanager
def _naming_file_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        place = printable(str(error.filename or "A file"))
        raise InputError(f"{place}: {error.strerror}. Check the path and the disk.") from error
