"""Settings as TOML files, and from saved results."""

import os
import tomllib
from pathlib import Path
from typing import Any, Unpack

import tomli_w

from cslsm._arrays import as_stack
from cslsm._errors import InputError
from cslsm._text import decoded
from cslsm._types import StrPath
from cslsm.acquisition.microscope import ESTIMABLE, DarkFrame
from cslsm.denoisers.registry import BUILT_IN, check_name
from cslsm.io.atomic import check_writable, replacing
from cslsm.io.names import parse_name
from cslsm.io.provenance import FORMAT_VERSION, channel_names, migrated, read_record
from cslsm.solver.settings import Options, Settings, without_method

MAX_BYTES = 100_000
_BOOLEAN_FIELDS = ("auto", "align", "reverse_masks", "bidirectional", "noisy")


def save_settings(settings: Settings, path: StrPath, *, overwrite: bool = False) -> None:
    """Write settings to a TOML file. Fields that are unset are left out.

    Parameters
    ----------
    settings
        A `Settings`, such as that of a `Result` or of `tune`.
    path
        The file to write, usually ending in .toml.
    overwrite
        Replace `path` if it exists.

    Examples
    --------
    >>> import cslsm
    >>> cslsm.save_settings(cslsm.Settings(denoiser="tv", lam=0.002), "tuned.toml")
    >>> cslsm.load_settings("tuned.toml").lam
    0.002
    """
    fields = settings.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    # A default that was given is written out, and so is given again when it is read.
    fields.pop("given", None)
    fields |= settings.model_dump(mode="json", include=set(settings.given))
    table = {
        "format_version": FORMAT_VERSION,
        "denoiser": settings.model_dump()["denoiser"],
        **fields,
    }
    with replacing(check_output(path, overwrite), overwrite) as draft:
        draft.write_text(tomli_w.dumps(table), encoding="utf-8")


def check_output(path: StrPath, overwrite: bool) -> Path:
    """Refuse a name under which settings could not be written, or would not be read back."""
    if _is_result(Path(path)):
        raise InputError(f"A settings file is TOML, so {path} should end in .toml.")
    return check_writable(path, overwrite)


def load_settings(path: StrPath, **overrides: Unpack[Options]) -> Settings:
    """Read settings from a TOML file, or from a saved TIFF or OME-Zarr result.

    A file alone cannot select a denoiser that is not built in, since importing one runs code. To
    allow it, pass its name as `denoiser` too.

    Parameters
    ----------
    path
        A file written by `save_settings`, `save_result` or the command, or TOML written by hand.
        A result with channels gives what they share, and "result.ome.zarr:channel=1" those of one.
    **overrides
        Fields of `Settings` that replace the file's. If they change a saved result's denoiser or
        preset, its parameters are reset to the new defaults.

    Returns
    -------
    Settings
        To pass to `reconstruct`.

    Examples
    --------
    >>> import cslsm
    >>> cslsm.save_settings(cslsm.Settings(denoiser="tv", lam=0.002), "settings.toml")
    >>> settings = cslsm.load_settings("settings.toml", max_iter=20)
    >>> settings.denoiser, settings.lam, settings.max_iter
    ('tv', 0.002, 20)
    """
    settings = read_settings(path)
    if "denoiser" not in overrides:
        check_trusted(settings, str(path))
    changed = settings.replace(**overrides)
    other_method = changed.denoiser != settings.denoiser or changed.preset != settings.preset
    name = parse_name(os.fspath(path))
    if other_method and name and _is_result(name.file):
        # A result records its denoiser's defaults too, and they would not suit another.
        changed = without_method(settings).replace(**overrides)
    # A dark frame that has since moved must not keep the other settings from opening.
    return with_dark_frame(changed) if Path(str(changed.dark)).exists() else changed


def read_settings(path: StrPath) -> Settings:
    """Return a file's settings as they stand. Do not run them without `check_trusted`."""
    name = parse_name(os.fspath(path))
    if name is None or name.member:
        raise InputError(f"The settings file {Path(path).expanduser()} does not exist.")
    file = name.file
    if _is_result(file):
        record = read_record(file)
        if record is None:
            raise InputError(
                f"{file} holds no settings: only TIFF and OME-Zarr results of cslsm do."
            )
        fields = record["settings"]
        if (channel := name.picks.get("channel")) is not None:
            numbers = list(map(str, range(len(channel_names(record)))))
            if channel not in numbers:
                raise InputError(f"{file} has no channel {channel}.")
            fields = record["channels"][int(channel)].get("settings", fields)
        fields = migrated(fields, record.get("format_version"), file)
        if not fields.get("auto") and "given" not in fields:
            # Before format 4, a result listed every default, which would now count as given.
            defaults = Settings().model_dump(mode="json", include=set(ESTIMABLE))
            fields = {k: v for k, v in fields.items() if k not in defaults or v != defaults[k]}
    else:
        fields = _read_toml(file)
        fields = migrated(fields, fields.pop("format_version", FORMAT_VERSION), file)
        if isinstance(dark := fields.get("dark"), str) and (file.parent / dark).exists():
            fields["dark"] = str(file.parent / dark)
        if (
            isinstance(waveform := fields.get("waveform"), str)
            and (file.parent / waveform).exists()
        ):
            fields["waveform"] = str(file.parent / waveform)
    try:
        return Settings(**fields)
    except InputError as error:
        raise InputError(f"In {file}: {error}") from None


def check_trusted(settings: Settings, origin: str) -> None:
    """Refuse settings from a file if running them would import code."""
    if settings.denoiser not in BUILT_IN:
        check_name(str(settings.denoiser))
        raise InputError(
            f"{origin} names the denoiser {settings.denoiser!r}, which would run code. If you "
            "trust it, name it yourself as well: with --denoiser, or in napari under Advanced."
        )


def with_dark_frame(settings: Settings) -> Settings:
    """Read the dark frame, if the settings name a file for it."""
    if not isinstance(settings.dark, str) or settings.dark == "auto":
        return settings
    from cslsm.io.stacks import read_stack

    try:
        stack = read_stack(settings.dark)
    except InputError as error:
        error.add_note("(The dark level is a number, 'auto', or the file of a dark frame.)")
        raise
    return settings.replace(
        dark=DarkFrame(as_stack(stack, "dark frame").mean(axis=0), stack.source)
    )


def _is_result(file: Path) -> bool:
    return file.is_dir() or file.suffix.lower() in (".tif", ".tiff", ".zarr", ".npy")


def _read_toml(file: Path) -> dict[str, Any]:
    with file.open("rb") as stream:
        data = stream.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{file} is over {MAX_BYTES:,} bytes, too large for a settings file.")
    text = decoded(data)
    # Pasted text brings no-break spaces, which TOML allows only within quotes.
    lines = [_outside_quotes(line, "\N{NO-BREAK SPACE}", " ") for line in text.splitlines()]
    try:
        table = tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{file} is not a TOML settings file: {error}. Write one setting a line, as in "
            'rho = 0.01 or denoiser = "tv", with straight quotes and a decimal point.'
        ) from None
    except ValueError:  # Python converts no more than 4,300 digits
        raise InputError(f"{file} holds a number with too many digits.") from None
    for key, value in table.items():
        if _has_huge_integer(value):
            raise InputError(f"In {file}, {key} is a number with too many digits.")
    fields = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    for key, value in fields.items():
        if isinstance(value, bool) and key in Settings.model_fields and key not in _BOOLEAN_FIELDS:
            raise InputError(f"In {file}, {key} is not a switch, and cannot be true or false.")
    if not fields:
        raise InputError(f"{file} holds no settings.")
    if len(fields) < len(table):
        raise InputError(f"{file} gives a setting twice, in different spellings.")
    # In a comment, bytes of a legacy code page do no harm. In a value, they could be any letter.
    for key, value in fields.items():
        if "\N{REPLACEMENT CHARACTER}" in str(value):
            raise InputError(f"In {file}, {key} is not in UTF-8. Save the file as UTF-8.")
    return fields


def _has_huge_integer(value: Any) -> bool:
    """TOML's integers have 64 bits, but tomllib takes any that Python can hold."""
    pending = [value]
    while pending:
        if isinstance(item := pending.pop(), dict | list):
            pending.extend(item.values() if isinstance(item, dict) else item)
        elif isinstance(item, int) and item.bit_length() > 64:
            return True
    return False


def _outside_quotes(line: str, old: str, new: str) -> str:
    parts = line.split('"')
    parts[::2] = [part.replace(old, new) for part in parts[::2]]
    return '"'.join(parts)
