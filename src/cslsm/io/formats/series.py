"""Which files of a folder make one stack, and in what order, going by their names."""

import collections
import difflib
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from natsort import natsorted, ns

from cslsm.io.formats.numbering import Field, fields_of, keys_of, plain
from cslsm.io.formats.problems import AmbiguousError, warn_about_file

KINDS = {".tif": "tif", ".tiff": "tif", ".btf": "tif", ".tf8": "tif", ".png": "png", ".bmp": "bmp"}

_TIME = re.compile("t|tp|tm|time|timepoint|vol|volume")
_FRAME = re.compile("z|slice|plane|depth|shot|frame|mask|date")
_APART = re.compile("ch|chn|chan|channel|cam|camera|laser|pos|position|well|tile|fov|view|angle")
_PERHAPS_APART = re.compile("c|w|wl|cm|p|s|xy|ill|illum|spm|site|scene|series|row|col")
_LASERS = {355, 375, 405, 440, 445, 458, 473, 488, 491, 514, 515, 532, 552, 555, 561, 568, 594}
_LASERS |= {633, 635, 637, 638, 640, 642, 647, 660, 685, 730, 750, 785}
_FEW = 4  # an unlabelled number with so few values may well count channels or positions
_SHIFTS = "A lost frame shifts all later ones."
_MICRO_MANAGER = re.compile(r"img_\d{9}_.+_\d{3}")  # time, channel and slice
_CONTINUATION = re.compile(r"(.+?)[ _.(-]+(?:x|part|pt|file)[ _-]?\d+\)?")  # as in run_X2


class Series(NamedTuple):
    """Files in order."""

    files: list[Path]
    per_volume: int | None = None
    """How many of them make a time point, if their names say so."""


def natural_order(files: list[Path]) -> list[Path]:
    """Sort names as a person would, 9 before 10."""
    return natsorted(
        sorted(files), key=lambda p: p.stem, alg=ns.IGNORECASE | ns.COMPATIBILITYNORMALIZE
    )


def one_series(
    folder: Path, files: list[Path], name: str | None, is_stack: Callable[[Path], bool]
) -> Series:
    """Return the series that is meant, and ask if there are several. "all" is every file."""
    if name == "all":
        return Series(files)
    groups: dict[str, list[Path]] = {}
    named = {plain(file.stem): file for file in files}
    for file in files:
        continued = _CONTINUATION.fullmatch(plain(file.stem))
        first = named.get(continued[1], file) if continued else file
        groups.setdefault(_pattern(file.with_stem(first.stem)), []).append(file)
    long = {pattern: members for pattern, members in groups.items() if len(members) > 1}
    are_stacks = is_stack(max(groups.values(), key=len)[0])
    if not long and not are_stacks and not any(re.search(r"\d", pattern) for pattern in groups):
        return Series(files)  # frames that are told apart by letters
    choices = {
        f"{Path(pattern).stem}{tag}{Path(pattern).suffix}": part
        for pattern, members in (long or groups).items()
        for tag, part in _split_apart(members, are_stacks).items()
    }
    if len(choices) > 1 and name not in choices:
        raise AmbiguousError(
            f"{folder} holds several series, channels or positions: {', '.join(list(choices)[:20])}"
            f". Name one, as in {folder.name}:{next(iter(choices))}, or use :all if they are "
            "really frames.",
            [*choices, "all"],
        )
    chosen = choices.get(name or "") or next(iter(choices.values()))
    lone = [members[0] for members in groups.values() if len(members) == 1] if long else []
    return _in_order(folder, chosen, lone)


def _pattern(file: Path) -> str:
    """The letters of a name, without case and accents, and with the number of a channel."""
    name = re.sub(r"(?<=\d)p(?=\d+[uμmn]?[ms](?![a-z]))", "", plain(file.stem))  # as in 0p5um
    words = re.findall(
        r"(?<![a-z])(?:channel|ch|c)\d+(?=\D.*\d)|(?<=[\d_-])(?:channel|ch|c)\d+|[^\W\d_]", name
    )
    return f"{''.join(words)}.{KINDS[file.suffix.lower()]}"


def _split_apart(files: list[Path], are_stacks: bool) -> dict[str, list[Path]]:
    """Split files whose names differ by digits alone, if some digits do not count frames."""
    fields = fields_of([file.stem for file in files]) or []
    apart = [field for field in fields if _sets_apart(field, are_stacks)]
    rest = [field for field in fields if field not in apart]
    if len(rest) > 1 and not _MICRO_MANAGER.fullmatch(files[0].stem):
        unlabelled = [field for field in rest if not _counts_frames(field)]
        for field in sorted(unlabelled, key=lambda f: len(set(f.values)))[:1]:
            others = keys_of([other for other in fields if other is not field])
            if len(set(field.values)) <= _FEW and len(set(others)) < len(files):
                apart.append(field)
    parts: dict[str, list[Path]] = {}
    for number, file in enumerate(files):
        tag = "".join(f"_{field.label[:3]}{field.values[number]:g}" for field in apart)
        parts.setdefault(tag, []).append(file)
    return parts


def _sets_apart(field: Field, are_stacks: bool) -> bool:
    levels = np.unique(field.values)
    frames_are_elsewhere = are_stacks or len(levels) < len(field.values)
    if _APART.fullmatch(field.label):
        # Frames are also named cam_001, or pos_001 after the place of the focus.
        return frames_are_elsewhere or len(levels) <= _FEW
    if _LASERS.issuperset(levels) and np.diff(levels).min() > 5:
        return True
    if _counts_frames(field):
        return False
    is_light = 350 <= levels[0] < levels[-1] <= 1100 and np.diff(levels).min() >= 10
    could_be = _PERHAPS_APART.fullmatch(field.label) or (is_light and len(levels) <= 6)
    return bool(frames_are_elsewhere and could_be)


def _counts_frames(field: Field) -> bool:
    return bool(_TIME.fullmatch(field.label) or _FRAME.fullmatch(field.label))


def _in_order(folder: Path, files: list[Path], lone: list[Path]) -> Series:
    first, files = _with_lone_files(folder, files, lone)
    fields = fields_of([file.stem for file in files])
    if not fields:
        if len(files) > 1:
            warn_about_file(
                f"The names in {folder} are not numbered alike, so check their order: "
                f"{', '.join(file.name for file in files[:12])}"
            )
        return Series(first + files)
    if _MICRO_MANAGER.fullmatch(files[0].stem) and len(fields) == 2:
        fields = [fields[0]._replace(label="t"), fields[1]._replace(label="z")]
    # A counter outranks a clock or a stage, which may turn round. Time outranks depth.
    counters = [field for field in fields if field.is_counter]
    fields = counters[:1] or sorted(fields, key=lambda field: not _TIME.fullmatch(field.label))
    keys = keys_of(fields)
    order = sorted(range(len(files)), key=keys.__getitem__)
    files = [files[n] for n in order]
    numbers = np.array(keys)[order]
    _check_numbers(folder, files, numbers)
    counts = np.unique(numbers[:, 0], return_counts=True)[1]
    if first or not _TIME.fullmatch(fields[0].label):
        return Series(first + files)
    if (counts[:-1] != counts[0]).any() or counts[-1] > counts[0]:
        short = files[int(np.cumsum(counts)[counts.argmin()]) - 1].name
        warn_about_file(f"In {folder}, files are missing near {short}. {_SHIFTS}")
        return Series(files)
    return Series(files, int(counts[0]))


def _with_lone_files(
    folder: Path, files: list[Path], lone: list[Path]
) -> tuple[list[Path], list[Path]]:
    """Return the unnumbered first frame, if there is one, and the numbered frames.

    img.tif comes before img_1.tif. A file that is named a little differently and has a number of
    its own is a frame. preview.png is not.
    """
    first = []
    numbered = list(files)
    taken = {tuple(re.findall(r"0*(\d+)", file.stem)) for file in files}
    like = files[-1]
    for file in [files[0], *lone] if len(files) > 1 else lone:
        same_kind = KINDS[file.suffix.lower()] == KINDS[like.suffix.lower()]
        numbers = tuple(re.findall(r"0*(\d+)", file.stem))
        stem = re.escape(plain(file.stem))
        if file.stem[-1].isdigit():
            stem += r"\D"
        others = [other for other in files if other != file]
        if same_kind and all(re.match(rf"{stem}\D*\d", plain(other.stem)) for other in others):
            numbered = [other for other in numbered if other != file]
            if min(int(re.findall(r"\d+", other.stem)[-1]) for other in others) in (1, 2):
                first.append(file)
                continue
        elif file in files or not numbers:
            continue
        elif (
            same_kind
            and numbers not in taken
            and len(numbers) == len(re.findall(r"\d+", like.stem))
            and difflib.SequenceMatcher(None, _pattern(file), _pattern(like)).ratio() > 0.75
        ):
            numbered.append(file)
            continue
        warn_about_file(
            f"In {folder}, {file.name} is left out: it is not numbered like {like.name}."
        )
    return first, natural_order(numbered)


def _check_numbers(folder: Path, files: list[Path], numbers: np.ndarray) -> None:
    steps = np.diff(numbers, axis=0).round(9)
    if not steps.any(axis=1).all():
        duplicate = int(steps.any(axis=1).argmin())
        warn_about_file(
            f"In {folder}, {files[duplicate].name} and {files[duplicate + 1].name} "
            "have the same number."
        )
    # Time and depth are each checked where they advance. Other numbers are ignored.
    is_grid = len(set(numbers[:, 0])) < len(files)
    for column in (steps[:, 0], *(steps[:, 1:].T * (steps[:, 0] == 0) if is_grid else ())):
        counted = collections.Counter(column[column > 0].tolist())
        usual = min(counted, key=lambda step: (-counted[step], step), default=1)
        jumps = column > 1.9 * usual
        if jumps.any() and (usual == 1 or 2 * counted[usual] > counted.total()):
            after = files[int(jumps.argmax())].name
            warn_about_file(f"In {folder}, the numbering jumps after {after}. {_SHIFTS}")
            return
