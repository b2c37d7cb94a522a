"""Chooses and checks output paths before any work is done, and writes them all or none."""

from __future__ import annotations

import itertools
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from pcefilt.runtime.errors import DataError


def free_path(stem: str, suffix: str = "") -> Path:
    """The first of ``stem``, ``stem-2``, ``stem-3``, ... that does not exist."""
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(Path(name + suffix) for name in names if not os.path.lexists(name + suffix))


def check_outputs(paths: Iterable[Path], *, force: bool, sources: Iterable[str | None] = ()) -> None:
    """Raise unless every path can be written, if need be in new folders. Not even `force` replaces the `sources`."""
    taken = {os.path.realpath(os.path.expanduser(source)) for source in sources if source}
    for path in paths:
        if os.path.realpath(path) in taken:
            raise DataError(f"{path} is also another of this command's files. Choose another name.")
        taken.add(os.path.realpath(path))
        if os.path.exists(path) and not os.path.isfile(path):
            raise DataError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        if os.path.lexists(path) and not force:
            raise DataError(f"{path} exists. Pass --force to overwrite it, or choose another name.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise DataError(f"Cannot write {path}: {folder} is not a folder that you may write in. Choose another.")


@contextmanager
def all_or_none(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Give a temporary name for each path. When the block ends, they replace the paths together, or nothing changes.

    A path for which nothing was written is removed.
    """
    targets, token = [Path(os.path.realpath(path)) for path in paths], secrets.token_hex(4)
    new, old = (
        [
            each.with_name(f".{kind}-{token}-{n}{path.suffix}")
            for n, (each, path) in enumerate(zip(targets, paths, strict=True))
        ]
        for kind in ("new", "old")
    )
    with ExitStack() as undo:
        try:
            for folder in sorted({parent for target in targets for parent in target.parents if not parent.exists()}):
                folder.mkdir()
                undo.callback(_quietly, folder.rmdir)
            for draft in new:
                undo.callback(_quietly, draft.unlink)
            yield new
            for target, draft, spare in zip(targets, new, old, strict=True):
                undo.callback(_quietly, partial(os.replace, spare, target) if target.exists() else target.unlink)
                if target.exists():
                    os.replace(target, spare)
                    _quietly(partial(shutil.copymode, spare, draft))
                if draft.exists():
                    os.replace(draft, target)
        except (OSError, DataError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not isinstance(cause, OSError):
                raise
            place = paths[0] if len(paths) == 1 else f"to {paths[0].parent}"
            raise DataError(
                f"Cannot write {place}: {cause.strerror or cause}. Nothing was changed. "
                "Make room, or choose another place."
            ) from error
        undo.pop_all()
    for spare in old:
        _quietly(spare.unlink)


def _quietly(action: Callable[[], object]) -> None:
    with suppress(OSError):
        action()
